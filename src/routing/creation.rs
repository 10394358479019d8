//! Creates sessions and jobs, once for each name and each key however many nodes race.
//!
//! The directory binds the label to an id first, and the session is then created at that id's home
//! by whichever request gets there first. A crash in between leaves only a binding, which the next
//! request completes. A deletion does not wait for the directory either: the next request finds the
//! session gone, and binds the name anew.

use std::sync::Arc;
use std::time::Duration;

use bon::Builder;
use onelane_actors::id::{IdSource, Kind, NodeName, SessionId};
use onelane_actors::log::RequestKey;
use onelane_actors::machine::{Refusal, Submission};
use onelane_actors::units::Clock;
use tokio::time::Instant;

use super::placement::{Placement, Placer};
use super::{Address, Router, StaleReads};
use crate::directory::Directory;
use crate::error::{Absence, Accepted, Code, Error, Result};
use crate::level::Level;
use crate::membership::Peers;
use crate::protocol::directory::{Binding, Command, Label, Outcome};
use crate::protocol::{DEFAULT_HANDLER, NewSession, Operation, Origin, Response, SessionView};
use crate::unstoppable::unstoppable;
use crate::web::scope::Caller;

/// How many dead bindings one request replaces before it gives up.
const REBINDS: usize = 3;

/// A session or job to create, unless its name or key stands for one already.
pub struct Wish {
    pub kind: Kind,
    pub placement: Placement,
    pub new: NewSession,
    /// The idempotency key of the creation itself.
    pub key: Option<RequestKey>,
    /// A message to submit to it, in the same commit if it is new.
    pub message: Option<Submission>,
    /// What it begins with, if it is a fork.
    pub origin: Option<Box<Origin>>,
    pub caller: Caller,
}

impl Wish {
    /// The session called `name`, created here if need be.
    pub fn named(
        name: String,
        handler: Option<String>,
        message: Option<Submission>,
        caller: Caller,
    ) -> Self {
        let new = NewSession {
            name: Some(name),
            handler,
            ..NewSession::default()
        };
        Self {
            kind: Kind::Session,
            placement: Placement::Local,
            new,
            key: None,
            message,
            origin: None,
            caller,
        }
    }

    fn operation(&self, binding: &Binding) -> Operation {
        let mut new = Box::new(self.new.clone());
        new.handler = binding.handler.clone().or(new.handler);
        new.is_bound = new.name.is_some() || self.key.is_some();
        if let Some(origin) = self.origin.clone() {
            return Operation::Fork(new, origin);
        }
        match self.message.clone() {
            Some(submission) => Operation::submit(Some(new), submission),
            None => Operation::Create(new),
        }
    }
}

/// Binds names and keys to ids, and has their homes create them.
#[derive(Builder)]
pub struct Creator {
    peers: Arc<Peers>,
    directory: Arc<Directory>,
    router: Arc<Router>,
    stale: Arc<StaleReads>,
    clock: Arc<dyn Clock>,
    placer: Placer,
    idempotency_ttl: Duration,
    #[builder(skip)]
    ids: IdSource,
}

impl Creator {
    /// Also returns whether an earlier request had used the wish's key. Once a job has been sent to
    /// a node that may have taken it, it is never offered to another.
    pub async fn create<T: TryFrom<Response, Error = Error>>(
        self: &Arc<Self>,
        mut wish: Wish,
    ) -> Result<(T, bool)> {
        if let Some(scope) = wish.caller.scope() {
            scope.check_new(wish.new.name.as_deref())?;
        }
        wish.caller.check_valid()?;
        wish.key = wish.key.map(|key| wish.caller.own(key));
        let creator = self.clone();
        let (response, is_replay) = unstoppable(async move { creator.fulfil(wish).await }).await?;
        Ok((response.try_into()?, is_replay))
    }

    /// The session that this node knows the same request to have been given, if it does.
    pub fn earlier(&self, key: RequestKey, caller: &Caller) -> Result<Option<SessionId>> {
        let key = caller.own(key);
        let expired = self.clock.now().minus(self.idempotency_ttl);
        let binding = self.directory.binding(&Label::Key(key.key))?;
        let is_same =
            |binding: &Binding| binding.at >= expired && binding.request == Some(key.request);
        Ok(binding.filter(is_same).map(|binding| binding.id))
    }

    async fn fulfil(self: &Arc<Self>, mut wish: Wish) -> Result<(Response, bool)> {
        let (mut dead, mut was_refused) = (None::<SessionId>, false);
        for _ in 0..=REBINDS {
            let began = Instant::now();
            let (binding, is_replay) = self.bind(&mut wish, dead.as_ref(), was_refused).await?;
            if let Err(refusal) = wish.caller.check_handler(binding.handler.as_deref()) {
                Box::pin(self.check_bound(&wish.caller, &binding.id, refusal)).await?;
            }
            let mut error = match self
                .router
                .route(&binding.id, wish.operation(&binding), began)
                .await
            {
                Ok(response) => return Ok((response, is_replay)),
                Err(error) => error,
            };
            if wish.new.name.is_some()
                && (error.code, error.accepted) == (Code::OwnerUnavailable, Some(Accepted::No))
                && Box::pin(self.stale.best_copy(&binding.id, &error, began))
                    .await
                    .is_some_and(|copy| copy.holding.deleted)
            {
                error = Error::refused(Refusal::Deleted, &binding.id);
            }
            match error.absence {
                Some(Absence::Deleted) if is_replay => {
                    return Err(Error::refused(Refusal::Removed, &binding.id));
                }
                // Its home has been removed, or has begun to drain, without creating it.
                Some(absence) => {
                    (dead, was_refused) = (Some(binding.id), absence == Absence::Unknown)
                }
                None => {
                    error.id =
                        (error.accepted == Some(Accepted::Unknown)).then(|| Box::new(binding.id));
                    return Err(error);
                }
            }
        }
        let home = dead.as_ref().map_or(&self.peers.name, SessionId::home);
        Err(Error::unavailable(
            home,
            Accepted::No,
            "takes no new sessions",
        ))
    }

    /// Settles the wish's handler too, which the caller must be allowed.
    async fn choose_home(&self, wish: &mut Wish) -> Result<NodeName> {
        let home = self
            .placer
            .choose_node(&wish.placement, &mut wish.new)
            .await;
        let is_unknown = home
            .as_ref()
            .is_err_and(|error| error.code == Code::UnknownHandler);
        if home.is_ok() || is_unknown {
            wish.caller.check_handler(wish.new.handler.as_deref())?;
        }
        // The usual text names every handler.
        if is_unknown
            && wish
                .caller
                .scope()
                .is_some_and(|scope| scope.handlers.is_some())
        {
            let detail = "The token allows that handler, but the node is not configured with it.";
            return Err(Error::new(Code::UnknownHandler, detail));
        }
        home
    }

    /// Gives `refusal` of what a binding says, unless its session shows that to be wrong or past.
    async fn check_bound(&self, caller: &Caller, id: &SessionId, refusal: Error) -> Result<()> {
        let address = Address::Id(id.clone());
        match self
            .router
            .read::<Box<SessionView>>(&address, Operation::Get)
            .await
        {
            Ok(found) => caller.check_handler(Some(&found.value.head.handler)),
            Err(error) => match error.absence {
                Some(Absence::Deleted) => Ok(()),
                Some(Absence::Unknown) => Err(refusal),
                None => Err(error),
            },
        }
    }

    /// The grouped form of `id`, if its session will fail over, and the group is at home.
    fn in_group(&self, id: SessionId, handler: Option<&str>) -> Result<SessionId> {
        let fails_over = self.peers.member(id.home()).is_some_and(|home| {
            let sole = home
                .profile
                .handlers
                .first()
                .filter(|_| home.profile.handlers.len() == 1);
            let handler = handler
                .or(sole.map(String::as_str))
                .unwrap_or(DEFAULT_HANDLER);
            home.profile
                .failover_handlers
                .iter()
                .any(|name| name == handler)
        });
        let grouped =
            (fails_over && self.peers.roster().level >= Level::SECOND).then(|| id.grouped());
        Ok(match grouped {
            Some(grouped) if self.directory.place(&grouped)?.arrival.is_none() => grouped,
            _ => id,
        })
    }

    /// The id that the wish stands for, which is not `dead`, and whether its key had been used.
    async fn bind(
        &self,
        wish: &mut Wish,
        dead: Option<&SessionId>,
        was_refused: bool,
    ) -> Result<(Binding, bool)> {
        let now = self.clock.now();
        let expired = now.minus(self.idempotency_ttl);
        let known = |label: &Label| {
            self.directory
                .binding(label)
                .map(|found| found.filter(|found| Some(&found.id) != dead))
        };
        let claim = async |label: Label, binding: Binding| {
            let home = binding.id.home().clone();
            let claim = Command::Claim {
                label,
                binding,
                replacing: dead.cloned(),
                expired,
            };
            match Box::pin(self.directory.propose(claim))
                .await
                .map_err(Error::not_accepted)?
            {
                Outcome::Bound(binding) => Ok(binding),
                _ => Err(Error::unavailable(
                    &home,
                    Accepted::No,
                    "has not joined its cluster yet",
                )),
            }
        };
        let replay = |earlier: Binding, key: RequestKey| match earlier.request == Some(key.request)
        {
            true => Ok((earlier, true)),
            false => Err(Error::refused(Refusal::KeyReused, &earlier.id)),
        };

        if let Some(key) = wish.key
            && let Some(earlier) =
                known(&Label::Key(key.key))?.filter(|earlier| earlier.at >= expired)
        {
            return replay(earlier, key);
        }
        let name = wish.new.name.clone().map(Label::Name);
        let binding = match name.as_ref().map(known).transpose()?.flatten() {
            Some(binding) => binding,
            None => {
                let home = Box::pin(self.choose_home(wish)).await?;
                let (id, handler) = (
                    self.ids.make(&home, wish.kind, now),
                    wish.new.handler.clone(),
                );
                // Its home may have refused the last one for being grouped.
                let id = if was_refused {
                    id
                } else {
                    self.in_group(id, handler.as_deref())?
                };
                let fresh = Binding {
                    id,
                    handler,
                    request: None,
                    at: now,
                };
                match name {
                    Some(name) => claim(name, fresh).await?,
                    None => fresh,
                }
            }
        };
        let Some(key) = wish.key else {
            return Ok((binding, false));
        };
        let mine = Binding {
            request: Some(key.request),
            at: now,
            ..binding
        };
        match claim(Label::Key(key.key), mine.clone()).await? {
            bound if bound == mine => Ok((bound, false)),
            earlier => replay(earlier, key),
        }
    }
}
