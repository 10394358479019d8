//! A `onelane serve` process that can be killed and started again.

use std::fs::File;
use std::net::Ipv4Addr;
use std::ops::Deref;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};
use tempfile::TempDir;

use super::{Api, column, fresh_ip, json, until, until_true};

const HTTP_PORT: u16 = 17400;
const PEER_PORT: u16 = 17401;

/// The binary, without any settings from the environment of whoever runs the tests.
pub fn onelane() -> Command {
    onelane_under(&[])
}

/// The same, as the last arguments of `wrapper`.
fn onelane_under(wrapper: &[&str]) -> Command {
    let line = [wrapper, &[env!("CARGO_BIN_EXE_onelane")]].concat();
    let mut command = Command::new(line[0]);
    command.args(&line[1..]);
    for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("ONELANE_")) {
        command.env_remove(name);
    }
    command
}

/// Whether it succeeded, and what it printed: stdout, then stderr.
pub(super) async fn run_onelane(args: &[&str]) -> (bool, String) {
    let output = tokio::process::Command::from(onelane())
        .args(args)
        .output()
        .await
        .unwrap();
    (
        output.status.success(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

pub struct Node {
    pub name: String,
    pub ip: Ipv4Addr,
    pub data: PathBuf,
    pub args: Vec<String>,
    pub env: Vec<(String, String)>,
    /// A program, with its arguments, that starts the node.
    pub wrapper: &'static [&'static str],
    pub scratch: TempDir,
    api: Api,
    process: Option<Child>,
}

impl Deref for Node {
    type Target = Api;

    fn deref(&self) -> &Api {
        &self.api
    }
}

impl Node {
    /// A node that is not started yet.
    pub fn new(name: &str, args: &[&str]) -> Self {
        let scratch = tempfile::tempdir().unwrap();
        Self {
            name: name.to_owned(),
            ip: fresh_ip(),
            data: scratch.path().canonicalize().unwrap().join("data"),
            args: args.iter().map(|arg| arg.to_string()).collect(),
            env: Vec::new(),
            wrapper: &[],
            scratch,
            api: Api::new(""),
            process: None,
        }
    }

    /// A node called `a`, running by itself.
    pub async fn alone(args: &[&str]) -> Self {
        Self::new("a", args).started().await
    }

    pub fn seeded(mut self, seed: &Node) -> Self {
        self.args.push(format!("--seed={}", seed.peer()));
        self
    }

    pub fn with_env(mut self, name: &str, value: &str) -> Self {
        self.env.push((name.to_owned(), value.to_owned()));
        self
    }

    pub fn with_config(mut self, text: &str) -> Self {
        let path = self.scratch.path().join("onelane.toml");
        std::fs::write(&path, text).unwrap();
        self.args.push(format!("--config={}", path.display()));
        self
    }

    pub async fn started(mut self) -> Self {
        self.start().await;
        self
    }

    pub fn peer(&self) -> String {
        format!("{}:{PEER_PORT}", self.ip)
    }

    pub fn pid(&self) -> u32 {
        self.process.as_ref().unwrap().id()
    }

    pub fn spawn(&mut self) {
        assert!(self.process.is_none());
        let http = format!("{}:{HTTP_PORT}", self.ip);
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.log_path());
        let mut command = onelane_under(self.wrapper);
        command.args([
            "serve",
            "--stop-with-stdin",
            "--name",
            &self.name,
            "--http",
            &http,
        ]);
        if !self.args.iter().any(|arg| arg.starts_with("--peer")) {
            command.args(["--peer", &self.peer()]);
        }
        command
            .arg("--data")
            .arg(&self.data)
            .args(&self.args)
            .envs(self.env.clone());
        let process = command.stdin(Stdio::piped()).stderr(log.unwrap()).spawn();
        self.process = Some(process.unwrap());
        self.api = Api::new(&format!("http://{http}"));
    }

    pub async fn start(&mut self) {
        self.spawn();
        until_true("the node answers", async || {
            let exit = self.process.as_mut().unwrap().try_wait().unwrap();
            assert!(exit.is_none(), "the node exited");
            self.api.try_call("GET", "/health", "").await.is_some()
        })
        .await;
    }

    /// Starts the node, expects it to refuse, and returns its log.
    pub async fn refusal(&mut self) -> String {
        self.spawn();
        assert_eq!(self.exit().await.code(), Some(1));
        self.log()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.process.as_ref().unwrap()), signal).unwrap();
    }

    /// Suspends the node. The signal alone is not enough: until the thread that takes it has run,
    /// the others go on answering.
    pub fn freeze(&self) {
        self.signal(Signal::STOP);
        let pid = Pid::from_child(self.process.as_ref().unwrap());
        let change = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
        let status = waitid(WaitId::Pid(pid), change).unwrap();
        assert!(status.unwrap().stopped(), "the node has exited");
    }

    pub async fn exit(&mut self) -> ExitStatus {
        let process = self.process.as_mut().unwrap();
        let status = until("the node exits", async || process.try_wait().unwrap()).await;
        self.process = None;
        status
    }

    pub async fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.exit().await;
    }

    pub async fn terminate(&mut self) {
        self.signal(Signal::TERM);
        assert!(self.exit().await.success());
    }

    /// SIGKILL, and a new start.
    pub async fn crash(&mut self) {
        self.kill().await;
        self.start().await;
    }

    fn log_path(&self) -> PathBuf {
        self.scratch.path().join("log")
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.log_path()).unwrap_or_default()
    }

    /// The workspace of the session whose path is `session`.
    pub fn workspace(&self, session: &str) -> PathBuf {
        self.data
            .join("workspaces")
            .join(session.split('/').nth(2).unwrap())
    }

    /// Lets scripts that wait with `AWAIT_GO` go on.
    pub fn go(&self, session: &str) {
        std::fs::create_dir_all(self.workspace(session)).unwrap();
        std::fs::write(self.workspace(session).join("go"), "").unwrap();
    }

    /// Runs a client command against this node.
    pub async fn command(&self, args: &[&str]) -> (bool, String) {
        run_onelane(&[args, &["--url", &self.url]].concat()).await
    }

    /// Runs a command on this node's data directory.
    pub async fn offline(&self, args: &[&str]) -> (bool, String) {
        run_onelane(&[args, &["--data", self.data.to_str().unwrap()]].concat()).await
    }

    pub fn wipe(&self) {
        std::fs::remove_dir_all(&self.data).unwrap();
    }

    /// Waits until this node sees the members, in name order, with these statuses.
    pub async fn sees(&self, statuses: &[&str]) {
        until_true(&format!("{} sees {statuses:?}", self.name), async || {
            column(&self.read("/cluster/nodes").await["nodes"], "status") == json!(statuses)
        })
        .await;
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if let Some(process) = &mut self.process {
            let _ = process.kill().and(process.wait());
        }
        if std::thread::panicking() {
            eprintln!("--- log of {} ---\n{}", self.name, self.log());
        }
    }
}

/// Nodes `a`, `b`, … with the same settings, once they all see each other.
pub async fn cluster<const N: usize>(args: &[&str]) -> [Node; N] {
    let mut nodes: Vec<Node> = Vec::new();
    for name in ["a", "b", "c", "d", "e"].into_iter().take(N) {
        let node = Node::new(name, args);
        let node = match nodes.first() {
            Some(first) => node.seeded(first),
            None => node,
        };
        nodes.push(node.started().await);
    }
    converged(&Vec::from_iter(&nodes)).await;
    let copies = args
        .iter()
        .find_map(|arg| arg.strip_prefix("--copies=")?.parse().ok());
    nodes[0].formed(N, copies.unwrap_or(3)).await;
    nodes.try_into().ok().unwrap()
}

pub async fn converged(nodes: &[&Node]) {
    for node in nodes {
        node.sees(&vec!["up"; nodes.len()]).await;
    }
}
