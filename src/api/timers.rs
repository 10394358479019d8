//! The routes of timers.

use std::collections::BTreeMap;
use std::time::Duration;

use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use onelane_actors::log::{Digest, RequestKey};
use onelane_actors::machine::TimerSet;
use onelane_actors::orders::{MAX_TIMER_BODY, Order};
use onelane_actors::schedule::Schedule;
use onelane_actors::units::Seq;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::state::State;
use super::target::Target;
use crate::config::{Span, decode_text};
use crate::error::{Code, Error, Result};
use crate::protocol::{Created, Errand, Operation, TimerView};
use crate::routing::{Address, Read, Wish};
use crate::web::extract::{self, Query};
use crate::web::render::{Time, text_or_base64};
use crate::web::scope::Caller;
use crate::web::{body, render};
use crate::{codec, effects};

const WHAT: &str = "A timer";
/// Escapes can make a body six times longer.
const MAX_REQUEST: u64 = 7 * MAX_TIMER_BODY as u64;

/// Exactly one of `in`, `at`, `every` and `cron`, and the message.
#[derive(JsonSchema)]
#[schemars(deny_unknown_fields)]
#[expect(dead_code, reason = "it describes what `effects::plan` reads")]
pub struct TimerBody {
    r#in: Option<Span>,
    at: Option<Time>,
    every: Option<Span>,
    /// Five fields, or six with the seconds first, or a word such as `@daily`.
    cron: Option<String>,
    /// With `cron`, an IANA name. The default is UTC.
    timezone: Option<String>,
    /// A string is sent as text, and any other value as JSON.
    body: Option<serde_json::Value>,
    body_base64: Option<String>,
    content_type: Option<String>,
    attributes: Option<BTreeMap<String, String>>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Timer")]
pub struct TimerObject<'a> {
    name: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    r#in: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    at: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    every: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cron: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    timezone: Option<&'a str>,
    next_at: Time,
    /// The message of its last firing.
    last_seq: Option<Seq>,
    /// How many firings have given no message.
    missed: u64,
    /// Absent when it is not text, or is too long for a list.
    #[serde(skip_serializing_if = "Option::is_none")]
    body: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    body_base64: Option<String>,
    body_size: u64,
    content_type: &'a str,
    attributes: &'a BTreeMap<String, String>,
}

fn object(
    TimerView {
        name,
        timer,
        body_size,
    }: &TimerView,
) -> TimerObject<'_> {
    let (text, words) = (&timer.plan.text, |span: &Duration| {
        Some(Span(*span).to_string())
    });
    let is_whole = text.body.len() as u64 == *body_size;
    let (body, body_base64) = if is_whole {
        text_or_base64(&text.body)
    } else {
        (None, None)
    };
    let mut object = TimerObject {
        name,
        r#in: None,
        at: None,
        every: None,
        cron: None,
        timezone: None,
        next_at: Time(timer.due.at),
        last_seq: timer.last_seq,
        missed: timer.missed,
        body,
        body_base64,
        body_size: *body_size,
        content_type: &text.envelope.content_type,
        attributes: &text.envelope.attributes,
    };
    match &timer.plan.schedule {
        Schedule::In(wait) => object.r#in = words(wait),
        Schedule::At(time) => object.at = Some(Time(*time)),
        Schedule::Every(period) => object.every = words(period),
        Schedule::Cron {
            expression,
            timezone,
        } => (object.cron, object.timezone) = (Some(&**expression), Some(&**timezone)),
    }
    object
}

#[derive(Deserialize, JsonSchema)]
pub struct SetQuery {
    handler: Option<String>,
}

pub async fn set(
    api: State,
    caller: Caller,
    target: Target,
    Query(query): Query<SetQuery>,
    headers: HeaderMap,
    body: body::Content,
) -> Result<Response> {
    let too_large = || {
        Error::new(
            Code::TooLarge,
            format!("A timer's body can have at most {MAX_TIMER_BODY} bytes."),
        )
    };
    let (json, _reservation) = body::read(body, MAX_REQUEST, too_large, &api.budget).await?;
    let invalid = |cause| Error::bad_request(format!("The timer cannot be set: {cause}."));
    let json = decode_text(&json).map_err(|_| invalid("the request is not UTF-8".to_owned()))?;
    let (name, plan) = (target.timer, effects::plan(&json).map_err(invalid)?);
    if plan.text.body.len() > MAX_TIMER_BODY {
        return Err(too_large());
    }
    Order::Timer(name.clone(), plan.clone())
        .check(api.clock.now())
        .map_err(invalid)?;
    let request = Digest::of([name.as_bytes(), &codec::encode(&plan)]);
    let key = extract::idempotency_key(&headers, "timer")?.map(|key| RequestKey { key, request });
    api.require_second(WHAT).await?;
    let session = match target.session {
        Address::Name(name) => {
            let created = api
                .creator
                .create::<Created>(Wish::named(name, query.handler, None, caller))
                .await;
            Address::Id(created.map_err(Error::not_accepted)?.0.session.head.id)
        }
        id => id,
    };
    let operation = Operation::Agenda(Box::new(Errand::SetTimer(name.clone(), plan)), key);
    let TimerSet {
        timer,
        has_replaced,
        is_replay,
    } = api.router.call(&session, operation).await?;
    let view = TimerView {
        name,
        body_size: timer.plan.text.body.len() as u64,
        timer,
    };
    let status = if has_replaced {
        StatusCode::OK
    } else {
        StatusCode::CREATED
    };
    Ok(render::mark_replay(
        render::json(status, &object(&view)),
        is_replay,
    ))
}

async fn read(
    api: &State,
    session: &Address,
    name: Option<String>,
) -> Result<Read<Vec<TimerView>>> {
    api.require_second(WHAT).await?;
    api.router
        .read(
            session,
            Operation::Agenda(Box::new(Errand::Timers(name)), None),
        )
        .await
}

#[derive(Serialize, JsonSchema)]
pub struct TimerList<'a> {
    items: Vec<TimerObject<'a>>,
    stale: bool,
}

pub async fn list(api: State, target: Target) -> Result<Response> {
    let Read { value, stale } = read(&api, &target.session, None).await?;
    let items = value.iter().map(object).collect();
    Ok(render::mark_stale(
        render::json(StatusCode::OK, &TimerList { items, stale }),
        stale,
    ))
}

pub async fn get(api: State, target: Target) -> Result<Response> {
    let Read { value, stale } = read(&api, &target.session, Some(target.timer)).await?;
    Ok(render::mark_stale(
        render::json(StatusCode::OK, &value.first().map(object)),
        stale,
    ))
}

pub async fn delete(api: State, target: Target, headers: HeaderMap) -> Result<Response> {
    let request = Digest::of([target.timer.as_bytes()]);
    let key = extract::idempotency_key(&headers, "timer")?.map(|key| RequestKey { key, request });
    api.require_second(WHAT).await?;
    let operation = Operation::Agenda(Box::new(Errand::CancelTimer(target.timer)), key);
    let is_replay = api.router.call(&target.session, operation).await?;
    Ok(render::mark_replay(
        StatusCode::NO_CONTENT.into_response(),
        is_replay,
    ))
}
