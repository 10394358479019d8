//! Starts nodes and mock servers, talks HTTP to them, and waits for conditions.

mod agent;
mod crowd;
mod http;
mod mock;
mod namespaces;
mod node;
mod relay;
mod routes;
mod small_disk;
mod tenants;
mod tls;

use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

pub use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

pub use self::agent::{acp, agent_node, agent_program, has_sandbox, say};
pub use self::crowd::crowd;
pub use self::http::{Answer, Api};
pub use self::mock::Mock;
pub use self::namespaces::{NAMES, Network};
pub use self::node::{Node, cluster, converged, onelane};
pub use self::relay::{Line, Mode, Relay};
pub use self::routes::{FORM, Routes, form};
pub use self::small_disk::SmallDisk;
pub use self::tenants::{FULL, bearing, guarded, guarded_pair, operator, token};
pub use self::tls::certified;

/// Long enough for a loaded machine; only a failing test waits it out.
pub const DEADLINE: Duration = Duration::from_secs(90);

/// A handler that runs each message as a shell script.
pub const SHELL: [&str; 2] = ["--exec", r#"eval "$(cat)""#];
/// A script that blocks until the file `go` appears in the workspace.
pub const AWAIT_GO: &str = "until [ -e go ]; do sleep 0.02; done";

/// A handler that counts its session's messages in the state, and prints the count.
pub const COUNTER: [&str; 2] = [
    "--exec",
    r#"n=$(($(cat "$ONELANE_STATE_FILE") + 1)); printf $n | tee "$ONELANE_STATE_FILE""#,
];

/// A loopback address that no other test uses, so that a restarted node gets its ports back.
pub fn fresh_ip() -> Ipv4Addr {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let (process, count) = (std::process::id(), NEXT.fetch_add(1, Ordering::Relaxed));
    let third = (process / 254 + count / 250) % 256;
    Ipv4Addr::new(
        127,
        (1 + process % 254) as u8,
        third as u8,
        (1 + count % 250) as u8,
    )
}

/// Polls `probe` until it gives something.
pub async fn until<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + DEADLINE;
    loop {
        if let Some(found) = probe().await {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        sleep(Duration::from_millis(20)).await;
    }
}

pub async fn until_true(what: &str, mut probe: impl AsyncFnMut() -> bool) {
    until(what, async || probe().await.then_some(())).await;
}

/// The lines of a file that a handler writes; none if it is not there yet.
pub fn lines(path: impl AsRef<Path>) -> Vec<String> {
    let text = std::fs::read_to_string(path).unwrap_or_default();
    text.lines().map(str::to_owned).collect()
}

/// One field of each item in a JSON array.
pub fn column(items: &Value, field: &str) -> Value {
    items
        .as_array()
        .unwrap()
        .iter()
        .map(|item| item[field].clone())
        .collect()
}

pub fn text(value: &Value) -> String {
    value
        .as_str()
        .unwrap_or_else(|| panic!("{value} is not text"))
        .to_owned()
}

pub fn is_alive(pid: &str) -> bool {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat"));
    stat.is_ok_and(|stat| !stat.contains(") Z"))
}

/// Says that a test could not run here. It writes past the harness's capture, so that it shows.
pub fn skip(reason: &str) {
    assert!(
        std::env::var_os("ONELANE_TEST_NO_SKIP").is_none(),
        "may not skip: {reason}"
    );
    let test = std::thread::current();
    let line = format!("SKIPPED {}: {reason}\n", test.name().unwrap_or_default());
    std::io::Write::write_all(&mut std::io::stderr(), line.as_bytes()).unwrap();
}

/// A script for [`SHELL`] that asks for these effects.
pub fn asking_for(effects: &[Value]) -> String {
    let lines = String::from_iter(effects.iter().map(|effect| format!("{effect}\n")));
    format!(
        "cat >> \"$ONELANE_EFFECTS_FILE\" <<'END{0}'\n{lines}END{0}\n",
        lines.len()
    )
}
