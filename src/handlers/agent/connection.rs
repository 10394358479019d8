//! An agent's process, and the calls that go to and from it.

use std::sync::Arc;
use std::time::Duration;

use onelane_actors::durability::Guard;
use onelane_actors::handler::HandlerError;
use onelane_platform::process::Family;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::io::{AsyncWriteExt, BufReader};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::fault::Fault;
use super::frames::{self, Frame};
use crate::handlers::process::{Kept, Pipes, StderrTail, drain};

const METHOD_NOT_FOUND: i64 = -32601;
/// Each may be a long line.
const FRAMES_AHEAD: usize = 4;
/// An agent that has left this many unread gets no more.
const LINES_BEHIND: usize = 4096;
/// How long one whose output has ended gets to show its exit status.
const EXIT_WAIT: Duration = Duration::from_secs(2);

pub const PERMISSION: &str = "session/request_permission";

/// Dropping it kills the agent.
pub struct Connection {
    lines: mpsc::Sender<String>,
    frames: mpsc::Receiver<Result<Frame, Fault>>,
    requests: u64,
    stderr: Arc<Mutex<StderrTail>>,
    family: Family,
    exit: JoinHandle<Option<i32>>,
    stop: DropGuard,
    hurry: DropGuard,
}

impl Connection {
    pub fn over(kept: Kept, tail: StderrTail) -> Self {
        let ((lines, unsent), (received, frames)) =
            (mpsc::channel(LINES_BEHIND), mpsc::channel(FRAMES_AHEAD));
        let (stop, hurry) = (CancellationToken::new(), CancellationToken::new());
        let stderr = Arc::new(Mutex::new(tail));
        let (tail, stopped, hurried) = (stderr.clone(), stop.clone(), hurry.clone());
        Self {
            family: kept.family(),
            exit: tokio::spawn(async move {
                let serve = |pipes| serve(pipes, unsent, received, &tail);
                let kept = kept.stopping_with_stdin();
                kept.attend(serve, &stopped, hurried.cancelled()).await
            }),
            stop: stop.drop_guard(),
            hurry: hurry.drop_guard(),
            requests: 0,
            lines,
            frames,
            stderr,
        }
    }

    fn send(&self, mut message: Value) {
        message["jsonrpc"] = "2.0".into();
        let _ = self.lines.try_send(format!("{message}\n"));
    }

    /// Returns the id that the response will have.
    pub fn request(&mut self, method: &str, params: Value) -> u64 {
        self.requests += 1;
        let mut message = json!({"id": self.requests, "method": method});
        message["params"] = params;
        self.send(message);
        self.requests
    }

    pub fn notify(&self, method: &str, params: Value) {
        self.send(json!({"method": method, "params": params}));
    }

    /// Answers a request for permission with one of its options, or else as cancelled.
    pub fn decide(&self, id: &Value, option: Option<String>) {
        let outcome = match option {
            Some(option) => json!({"outcome": "selected", "optionId": option}),
            None => json!({"outcome": "cancelled"}),
        };
        self.send(json!({"id": id, "result": {"outcome": outcome}}));
    }

    /// Deals with a frame that nobody waits for.
    pub fn pass_over(&self, frame: Frame) {
        match frame {
            Frame::Call { id: Some(id), method, .. } if method == PERMISSION => self.decide(&id, None),
            Frame::Call { id: Some(id), .. } => self.send(json!({"id": id, "error": {"code": METHOD_NOT_FOUND, "message": "Method not found"}})),
            _ => {}
        }
    }

    pub async fn next(&mut self) -> Result<Frame, Fault> {
        self.frames.recv().await.unwrap_or(Err(Fault::Gone))
    }

    /// Makes a request, and passes over all that comes before its result or its error.
    pub async fn call(
        &mut self,
        method: &str,
        params: Value,
    ) -> Result<Result<Value, Value>, Fault> {
        let wanted = self.request(method, params);
        loop {
            match self.next().await? {
                Frame::Response { id, outcome } if id == wanted || id.is_null() => {
                    return Ok(outcome);
                }
                other => self.pass_over(other),
            }
        }
    }

    /// Stops all of its processes, until what this returns is dropped.
    pub async fn suspend(&self) -> Guard {
        let family = Some(self.family.clone()).filter(|_| !self.exit.is_finished());
        let suspend = move || family.as_ref().map(Family::suspend);
        Box::new(tokio::task::spawn_blocking(suspend).await.ok())
    }

    /// Says what went wrong, of an agent that lives on.
    pub fn explain(&self, fault: Fault) -> HandlerError {
        fault.into_error(None, self.stderr.lock().text())
    }

    /// Closes its input, and returns once its processes have gone. They get a moment for that,
    /// unless `hurry` resolves.
    pub async fn end(self, hurry: impl Future<Output = ()>) {
        self.end_after(Duration::ZERO, hurry).await;
    }

    /// The same, and then says what went wrong.
    pub async fn fail(self, fault: Fault, hurry: impl Future<Output = ()>) -> HandlerError {
        let wait = if matches!(fault, Fault::Gone) {
            EXIT_WAIT
        } else {
            Duration::ZERO
        };
        let stderr = self.stderr.clone();
        let status = self.end_after(wait, hurry).await;
        fault.into_error(status, stderr.lock().text())
    }

    async fn end_after(self, wait: Duration, hurry: impl Future<Output = ()>) -> Option<i32> {
        let Self {
            lines,
            frames,
            mut exit,
            stop,
            hurry: kill,
            ..
        } = self;
        drop((lines, frames));
        let gently = async {
            if let Ok(status) = timeout(wait, &mut exit).await {
                return status;
            }
            drop(stop);
            (&mut exit).await
        };
        tokio::select! {
            status = gently => return status.ok()?,
            () = hurry => drop(kill),
        }
        exit.await.ok()?
    }
}

async fn serve(
    pipes: Pipes,
    mut unsent: mpsc::Receiver<String>,
    received: mpsc::Sender<Result<Frame, Fault>>,
    tail: &Mutex<StderrTail>,
) {
    let Pipes {
        mut stdin,
        stdout,
        stderr,
    } = pipes;
    let write = async move {
        while let Some(line) = unsent.recv().await
            && stdin.write_all(line.as_bytes()).await.is_ok()
        {}
    };
    let read = async move {
        let mut stdout = BufReader::with_capacity(64 << 10, stdout);
        loop {
            let frame = frames::read(&mut stdout).await;
            if frame.is_err() | received.send(frame).await.is_err() {
                return drain(stdout, |_| {}).await;
            }
        }
    };
    tokio::join!(
        write,
        read,
        drain(stderr, |data| _ = tail.lock().push(data))
    );
}
