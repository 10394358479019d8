//! Actors are woken, retired and restarted without a message being lost or run twice at once.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use onelane_actors::agenda::{Item, Slot};
use onelane_actors::handler::{Attempt, HandlerError, Reply};
use onelane_actors::id::{IdSource, Kind, SessionId};
use onelane_actors::log::{Creation, Digest, RequestKey};
use onelane_actors::machine::Submission;
use onelane_actors::policy::{Limits, Policy};
use onelane_actors::records::{Head, KeyRecord, Message, Place, Status};
use onelane_actors::runtime::{CallError, Runner, Sessions, Setup};
use onelane_actors::storage::{
    Basis, Change, Claim, OnStored, Records, Storage, StorageError, Workspaces,
};
use onelane_actors::units::{Clock, Seq, Timestamp};
use parking_lot::Mutex;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

/// One session's store, clock and handler.
#[derive(Default)]
struct World {
    head: Mutex<Option<Head>>,
    messages: Mutex<BTreeMap<Seq, Message>>,
    running: AtomicBool,
    runs: AtomicUsize,
    /// Whether the handler first tells, for three seconds, how many milliseconds it has run.
    counts: AtomicBool,
}

impl Records for World {
    fn item(&self, _: &SessionId, _: &Slot) -> Result<Option<Item>, StorageError> {
        Ok(None)
    }
    fn message(&self, _: &SessionId, seq: Seq) -> Result<Option<Message>, StorageError> {
        Ok(self.messages.lock().get(&seq).cloned())
    }
    fn latest(
        &self,
        _: &SessionId,
    ) -> Result<Option<onelane_actors::checkpoint::Latest>, StorageError> {
        Ok(None)
    }
    fn key(&self, _: &SessionId, _: &Digest) -> Result<Option<KeyRecord>, StorageError> {
        panic!("looking a key up is how these tests make an actor panic")
    }
}

#[async_trait]
impl Storage for World {
    async fn input(&self, _: &SessionId, _: &Message) -> Result<(Bytes, Bytes), StorageError> {
        Ok(Default::default())
    }
    fn claim(&self, id: &SessionId) -> Result<Option<Claim>, StorageError> {
        let (place, head) = (Place::home(id), self.head.lock().clone());
        Ok(Some(Claim {
            place,
            head,
            tenure: None,
        }))
    }
    fn tenure(&self) -> Option<u64> {
        None
    }
    fn lease_left(&self, _: u64) -> Duration {
        Duration::ZERO
    }
    fn takes_sessions(&self) -> bool {
        true
    }
    fn is_upgraded(&self) -> bool {
        true
    }
    fn change_of_path(
        &self,
        _: &SessionId,
        _: &onelane_actors::id::NodeName,
    ) -> Option<(String, String)> {
        None
    }
    fn commit(&self, _: &SessionId, _: Basis, changes: Vec<Change>, done: OnStored) {
        for change in changes {
            match change {
                Change::Head(head) => *self.head.lock() = Some(head),
                Change::Message(message) => _ = self.messages.lock().insert(message.seq, message),
                _ => {}
            }
        }
        done(Ok(()));
    }
}

#[async_trait]
impl Workspaces for World {
    async fn open(&self, _: &SessionId) -> io::Result<PathBuf> {
        Ok(PathBuf::new())
    }
    async fn remove(&self, _: &SessionId) -> io::Result<()> {
        Ok(())
    }
}

impl Clock for World {
    fn now(&self) -> Timestamp {
        Timestamp(1)
    }
}

#[async_trait]
impl Runner for World {
    // It is slow to stop, like a command that ignores SIGTERM.
    async fn run(&self, attempt: Attempt, _: &CancellationToken) -> Result<Reply, HandlerError> {
        assert!(
            !self.running.swap(true, Ordering::SeqCst),
            "attempts overlap"
        );
        self.runs.fetch_add(1, Ordering::SeqCst);
        for millis in (0..3000).filter(|_| self.counts.load(Ordering::SeqCst)) {
            attempt.progress(millis.to_string());
            sleep(Duration::from_millis(1)).await;
        }
        sleep(Duration::from_secs(60)).await;
        self.running.store(false, Ordering::SeqCst);
        Ok(Reply::new(""))
    }
}

async fn start() -> (Arc<World>, Sessions, SessionId) {
    let world = Arc::new(World::default());
    let runner: Arc<dyn Runner> = world.clone();
    let sessions = Sessions::start(Setup {
        reminders: tokio::sync::mpsc::channel(1).0,
        storage: world.clone(),
        workspaces: world.clone(),
        durability: None,
        clock: world.clone(),
        handlers: BTreeMap::from([("default".to_owned(), (runner, Policy::default()))]),
        limits: Limits::default(),
    })
    .await;
    let id = IdSource::default().make(&"a".parse().unwrap(), Kind::Session, Timestamp(1));
    let creation = Creation {
        id: id.clone(),
        name: None,
        title: None,
        handler: "default".to_owned(),
        on_owner_loss: Default::default(),
        metadata: None,
    };
    sessions.create(&id, Some(creation)).await.unwrap();
    (world, sessions, id)
}

#[tokio::test(start_paused = true)]
async fn an_actor_stays_while_its_attempt_runs_then_stops_and_wakes_on_demand() {
    let (world, sessions, id) = start().await;
    for seq in [Seq(1), Seq(2)] {
        sessions
            .submit(&id, None, Submission::default())
            .await
            .unwrap();
        sleep(Duration::from_secs(50)).await;
        assert_eq!(sessions.awake(), 1);
        sleep(Duration::from_secs(30)).await;
        assert_eq!(sessions.awake(), 0);
        assert_eq!(world.messages.lock()[&seq].status, Status::Completed);
    }
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_an_actor_costs_the_running_attempt_only() {
    let (world, sessions, id) = start().await;
    sessions
        .submit(&id, None, Submission::default())
        .await
        .unwrap();
    sleep(Duration::from_secs(1)).await;
    let (key, request) = (Digest([0; 16]), Digest([0; 16]));
    let fatal = Submission {
        key: Some(RequestKey { key, request }),
        ..Submission::default()
    };
    // The second is in the mailbox when the first makes the actor panic.
    let (first, second) = tokio::join!(
        biased;
        sessions.submit(&id, None, fatal),
        sessions.submit(&id, None, Submission::default())
    );
    assert_eq!(first, Err(CallError::Interrupted));
    second.unwrap();
    sessions.outcome(&id, Seq(2)).await.unwrap();
    let outcomes = world.messages.lock().clone().into_values();
    let outcomes = Vec::from_iter(outcomes.map(|message| (message.status, message.attempts)));
    assert_eq!(outcomes, [(Status::Completed, 2), (Status::Completed, 1)]);
    assert_eq!(world.runs.load(Ordering::SeqCst), 3);
}

#[tokio::test(start_paused = true)]
async fn a_hold_lets_the_running_attempt_finish_and_keeps_the_next_from_starting() {
    let (world, sessions, id) = start().await;
    for _ in 0..2 {
        sessions
            .submit(&id, None, Submission::default())
            .await
            .unwrap();
    }
    let hold = sessions.hold(&id);
    hold.at_rest().await.unwrap();
    assert_eq!(world.messages.lock()[&Seq(1)].status, Status::Completed);
    sleep(Duration::from_secs(600)).await;
    assert_eq!(world.runs.load(Ordering::SeqCst), 1);
    drop(hold);
    sleep(Duration::from_secs(61)).await;
    assert_eq!(world.messages.lock()[&Seq(2)].status, Status::Completed);
}

#[tokio::test(start_paused = true)]
async fn what_a_handler_says_while_it_stops_is_logged_as_it_comes() {
    let (world, sessions, id) = start().await;
    world.counts.store(true, Ordering::SeqCst);
    sessions
        .submit(&id, None, Submission::default())
        .await
        .unwrap();
    sleep(Duration::from_millis(1005)).await;
    sessions.cancel(&id, Seq(1)).await.unwrap();
    sleep(Duration::from_secs(1)).await;
    let progress = world.messages.lock()[&Seq(1)].progress.clone().unwrap();
    assert!(progress.parse::<u64>().unwrap() > 1900, "{progress}");
}
