//! The effects that a handler can ask for, and what makes one malformed.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;

use crate::agenda::{Mail, Plan, Text, Way};
use crate::envelope::{Envelope, MAX_ATTRIBUTES, MAX_CONTENT_TYPE, TEXT};
use crate::schedule::Schedule;
use crate::units::Timestamp;

/// The most effects of one attempt.
pub const MAX_ORDERS: usize = 1000;
/// The longest name of a session or a timer.
pub const MAX_NAME: usize = 200;
/// A timer's body is stored anew with each firing.
pub const MAX_TIMER_BODY: usize = 256 << 10;

/// One effect.
#[derive(Clone, Debug, PartialEq)]
pub enum Order {
    /// A message for the session with this id or name.
    Send(String, Mail),
    /// Set the timer of this name, or replace it.
    Timer(String, Plan),
    /// Remove it, if it is there.
    CancelTimer(String),
}

impl Order {
    /// Says what is wrong with it, if it were carried out `now`.
    pub fn check(&self, now: Timestamp) -> Result<(), String> {
        match self {
            Self::Send(to, mail) => {
                if let Way::Name(name) = Way::to(to) {
                    check_name("a session's", &name)?;
                }
                mail.handler
                    .iter()
                    .try_for_each(|name| check_name("a handler's", name))?;
                check_envelope(&mail.text.envelope)
            }
            Self::Timer(name, plan) => {
                check_name("a timer's", name)?;
                plan.schedule.first(now)?;
                if plan.text.body.len() > MAX_TIMER_BODY {
                    return Err(format!(
                        "a timer's body can have at most {MAX_TIMER_BODY} bytes"
                    ));
                }
                check_envelope(&plan.text.envelope)
            }
            Self::CancelTimer(name) => check_name("a timer's", name),
        }
    }

    /// The length of its message.
    pub fn size(&self) -> u64 {
        match self {
            Self::Send(_, Mail { text, .. }) | Self::Timer(_, Plan { text, .. }) => {
                text.body.len() as u64
            }
            Self::CancelTimer(_) => 0,
        }
    }
}

fn check_name(whose: &str, name: &str) -> Result<(), String> {
    match name.len() {
        1..=MAX_NAME => Ok(()),
        length => Err(format!(
            "{whose} name must be 1 to {MAX_NAME} bytes long, not {length}"
        )),
    }
}

/// Holds it to what a request's headers could have said, since a webhook gets it in headers.
fn check_envelope(
    Envelope {
        content_type,
        attributes,
        ..
    }: &Envelope,
) -> Result<(), String> {
    if !(1..=MAX_CONTENT_TYPE).contains(&content_type.len())
        || content_type.contains(char::is_control)
    {
        return Err(format!(
            "content_type must be one line of 1 to {MAX_CONTENT_TYPE} bytes"
        ));
    }
    if attributes
        .iter()
        .map(|(name, value)| name.len() + value.len())
        .sum::<usize>()
        > MAX_ATTRIBUTES
    {
        return Err(format!(
            "the attributes are over the limit of {MAX_ATTRIBUTES} bytes in all"
        ));
    }
    let is_token = |c: char| c.is_ascii_alphanumeric() || "!#$%&'*+-.^_`|~".contains(c);
    match attributes
        .keys()
        .find(|name| name.is_empty() || !name.chars().all(is_token))
    {
        Some(name) => Err(format!(
            "{name:?} is not an attribute's name, which is spelt as a header's is"
        )),
        None => Ok(()),
    }
}

/// The media type of a body or a result that names none.
pub(crate) fn guess_type(content: &[u8]) -> String {
    str::from_utf8(content)
        .map_or("application/octet-stream", |_| TEXT)
        .to_owned()
}

fn text(body: Bytes) -> Text {
    let envelope = Envelope {
        content_type: guess_type(&body),
        ..Envelope::default()
    };
    Text { envelope, body }
}

/// A message for another session; see [`Reply::send`](crate::handler::Reply::send).
#[derive(Clone, Debug)]
#[must_use]
pub struct Letter(pub(crate) String, pub(crate) Mail);

impl Letter {
    /// For the session with this id or name. A name that is free gets a new session.
    pub fn to(session: impl Into<String>, body: impl Into<Bytes>) -> Self {
        Self(
            session.into(),
            Mail {
                text: text(body.into()),
                ..Mail::default()
            },
        )
    }

    /// The handler that such a new session gets, if not the default one.
    pub fn handler(mut self, name: impl Into<String>) -> Self {
        self.1.handler = Some(name.into());
        self
    }

    /// Has its outcome come back as a message, with the attributes `reply_to` and `status`.
    pub fn with_reply(mut self) -> Self {
        self.1.wants_reply = true;
        self
    }

    /// Sets its media type. The default is as for a [`Reply`](crate::handler::Reply).
    pub fn content_type(mut self, content_type: impl Into<String>) -> Self {
        self.1.text.envelope.content_type = content_type.into();
        self
    }

    /// Adds an attribute.
    pub fn attribute(mut self, name: &str, value: impl Into<String>) -> Self {
        self.1
            .text
            .envelope
            .attributes
            .insert(name.to_ascii_lowercase(), value.into());
        self
    }
}

/// A message that the session gets later; see [`Reply::timer`](crate::handler::Reply::timer).
#[derive(Clone, Debug)]
#[must_use]
pub struct Timer(pub(crate) Plan);

impl Timer {
    fn new(schedule: Schedule, body: impl Into<Bytes>) -> Self {
        Self(Plan {
            schedule,
            text: text(body.into()),
        })
    }

    /// Once, after `wait`.
    pub fn after(wait: Duration, body: impl Into<Bytes>) -> Self {
        Self::new(Schedule::In(wait), body)
    }

    /// Once, at `time`.
    pub fn at(time: SystemTime, body: impl Into<Bytes>) -> Self {
        let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
        let rounded_up = since.saturating_add(Duration::from_nanos(999_999));
        Self::new(Schedule::At(Timestamp(0).plus(rounded_up)), body)
    }

    /// Each time that `period` has passed.
    pub fn every(period: Duration, body: impl Into<Bytes>) -> Self {
        Self::new(Schedule::Every(period), body)
    }

    /// Whenever the clocks of `timezone`, such as `Europe/Paris`, match `expression`.
    pub fn cron(expression: &str, timezone: &str, body: impl Into<Bytes>) -> Self {
        let (expression, timezone) = (expression.to_owned(), timezone.to_owned());
        Self::new(
            Schedule::Cron {
                expression,
                timezone,
            },
            body,
        )
    }

    /// Sets its message's media type. The default is as for a [`Reply`](crate::handler::Reply).
    pub fn content_type(mut self, content_type: impl Into<String>) -> Self {
        self.0.text.envelope.content_type = content_type.into();
        self
    }

    /// Adds an attribute to its message.
    pub fn attribute(mut self, name: &str, value: impl Into<String>) -> Self {
        self.0
            .text
            .envelope
            .attributes
            .insert(name.to_ascii_lowercase(), value.into());
        self
    }
}

/// Whether one of `patterns`, as `may_send_to` and tokens have them, fits the name or id `to`.
pub fn is_among(patterns: &[String], to: &str) -> bool {
    // An id begins with a node's name, which a pattern of names must not match by chance.
    let is_id = matches!(Way::to(to), Way::Id(_));
    patterns.iter().any(|pattern| {
        if is_id {
            pattern == "*" || pattern == to
        } else {
            matches(pattern, to)
        }
    })
}

/// Whether `text` fits a `pattern` in which `*` stands for any text.
fn matches(pattern: &str, text: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('*') else {
        return pattern == text;
    };
    let (middle, end) = rest.rsplit_once('*').unwrap_or(("", rest));
    let inside = text
        .strip_prefix(start)
        .and_then(|text| text.strip_suffix(end));
    let find = |text| {
        middle
            .split('*')
            .try_fold(text, |text: &str, part| Some(text.split_once(part)?.1))
    };
    inside.and_then(find).is_some()
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn a_star_stands_for_any_text_and_nothing_else_is_special() {
        for (pattern, fits, misses) in [
            ("a", "a", "ab"),
            ("a*", "a", "ba"),
            ("a*a", "aa", "a"),
            ("*b*c*", "abxc", "cb"),
            ("?.*", "?./é", "a.b"),
        ] {
            assert!(
                matches(pattern, fits) && !matches(pattern, misses),
                "{pattern}"
            );
        }
    }
}
