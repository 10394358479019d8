//! Finds the session, message or file that a path points at.

use axum::extract::{FromRequestParts, RawPathParams};
use axum::http::request::Parts;
use onelane_actors::id::{Kind, SessionId};
use onelane_actors::units::Seq;

use crate::error::{Code, Error, Result};
use crate::routing::Address;
use crate::web::extract::checked_name;

/// What a path points at. A job is a session whose message is the first.
pub struct Target {
    pub session: Address,
    pub seq: Seq,
    /// The file, on a file's route.
    pub path: String,
    /// The question's id, on a question's route.
    pub question: String,
    /// The timer's name, on a timer's route.
    pub timer: String,
}

/// The address that has been found to be in a token's scope, which takes the place of the path's.
#[derive(Clone)]
pub struct Pinned(pub Address);

impl<S: Sync + Send> FromRequestParts<S> for Target {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let params = RawPathParams::from_request_parts(parts, state).await;
        let params =
            params.map_err(|_| Error::bad_request("The path is not percent-encoded UTF-8."))?;
        let param = |name| {
            params
                .iter()
                .find(|(key, _)| *key == name)
                .map(|(_, value)| value)
        };
        let session = match (param("session"), param("job")) {
            (Some(text), _) => match text.parse() {
                Ok(id) => Address::Id(id),
                Err(_) => Address::Name(checked_name(text.to_owned())?),
            },
            (None, text) => {
                let text = text.unwrap_or_default();
                let id = text
                    .parse()
                    .ok()
                    .filter(|id: &SessionId| id.kind() == Kind::Job);
                let detail =
                    || format!("There is no job {text:?}. Use the id that POST /jobs gave.");
                Address::Id(id.ok_or_else(|| Error::new(Code::NotFound, detail()))?)
            }
        };
        let seq = param("seq").map_or(Ok(1), |text| {
            let invalid =
                |_| Error::bad_request(format!("The seq {text:?} is not a whole number."));
            text.parse().map_err(invalid)
        })?;
        let pinned = parts.extensions.remove();
        Ok(Self {
            session: pinned.map_or(session, |Pinned(session)| session),
            seq: Seq(seq),
            path: param("path").unwrap_or_default().to_owned(),
            question: param("question").unwrap_or_default().to_owned(),
            timer: param("timer").unwrap_or_default().to_owned(),
        })
    }
}
