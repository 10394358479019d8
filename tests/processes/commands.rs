//! Command handlers: what they are given, what their exits mean, and that their processes die.

use rustix::process::{Pid, Signal, kill_process};

use crate::support::*;

/// Leaves processes that ignore SIGTERM: in a new session, orphaned, and with no environment.
const SCATTER: &str = r#"
    stubborn='trap "" TERM; echo $$ >> pids; while :; do sleep 1; done'
    setsid sh -c "$stubborn" &
    (setsid sh -c "$stubborn" &)
    (env -i "$(command -v setsid)" /bin/sh -c "$stubborn" &)
    eval "$stubborn"
"#;
/// Prints those of them that are alive.
const SURVIVORS: &str =
    r#"for pid in $(cat pids); do grep -qsv ') Z' /proc/$pid/stat && echo $pid; done; true"#;

async fn scattered(node: &Node) -> (String, String) {
    let session = node.session().await;
    let script = format!("if [ -e pids ]; then {SURVIVORS}; else {SCATTER}\nfi");
    let message = node.submit(&session, script).await;
    let pids = node.workspace(&session).join("pids");
    until_true("all have started", async || lines(&pids).len() == 4).await;
    assert!(lines(&pids).iter().all(|pid| is_alive(pid)));
    (session, message)
}

/// The keeper of the command whose process id is `command`.
fn keeper_of(command: &str) -> Pid {
    let status = lines(format!("/proc/{command}/status"));
    let parent = status
        .iter()
        .find_map(|line| line.strip_prefix("PPid:"))
        .unwrap();
    Pid::from_raw(parent.trim().parse().unwrap()).unwrap()
}

#[tokio::test]
async fn a_cancel_kills_the_whole_tree_before_the_next_attempt() {
    let node = Node::alone(&SHELL).await;
    let (session, message) = scattered(&node).await;
    let next = node.submit(&session, SURVIVORS).await;
    let cancelled = node
        .post(&format!("{message}/cancel"), "")
        .await
        .expect(200);
    assert_eq!(cancelled.json()["status"], "cancelled");
    assert!(
        !lines(node.workspace(&session).join("pids"))
            .iter()
            .any(|pid| is_alive(pid))
    );
    assert_eq!(node.finished(&next).await["result"], "");
}

#[tokio::test]
async fn the_whole_tree_dies_with_a_killed_node() {
    let mut node = Node::alone(&[SHELL[0], SHELL[1], "--retry-backoff=0"]).await;
    let (session, message) = scattered(&node).await;
    node.kill().await;
    let pids = lines(node.workspace(&session).join("pids"));
    until_true("all are dead", async || {
        !pids.iter().any(|pid| is_alive(pid))
    })
    .await;
    node.start().await;
    let message = node.finished(&message).await;
    assert_eq!(
        (&message["result"], &message["attempts"]),
        (&json!(""), &json!(2))
    );
}

#[tokio::test]
async fn a_restarted_node_kills_what_a_stalled_keeper_has_not() {
    let mut node = Node::alone(&[SHELL[0], SHELL[1], "--retry-backoff=0"]).await;
    let session = node.session().await;
    let script = format!("if [ -e pids ]; then {SURVIVORS}; else echo $$ > root; {SCATTER}\nfi");
    let message = node.submit(&session, script).await;
    let workspace = node.workspace(&session);
    until_true("all have started", async || {
        lines(workspace.join("pids")).len() == 4
    })
    .await;
    // A suspended node cannot see its keeper go, so both are as good as killed at once.
    node.freeze();
    kill_process(keeper_of(&lines(workspace.join("root"))[0]), Signal::STOP).unwrap();
    node.crash().await;
    assert_eq!(node.finished(&message).await["result"], "");
}

#[tokio::test]
async fn killing_a_keeper_is_a_crash_and_leaves_no_marked_process() {
    let node = Node::alone(&[SHELL[0], SHELL[1], "--retry-backoff=0"]).await;
    let session = node.session().await;
    let first = "setsid sleep 1000 & printf '%s\\n' $$ $! > tmp; mv tmp pids; wait";
    let script = format!("if [ -e pids ]; then {SURVIVORS}; else {first}; fi");
    let message = node.submit(&session, script).await;
    let pids = node.workspace(&session).join("pids");
    let command = until("it has started", async || lines(&pids).first().cloned()).await;
    kill_process(keeper_of(&command), Signal::KILL).unwrap();
    let message = node.finished(&message).await;
    assert_eq!(
        (&message["result"], &message["attempts"]),
        (&json!(""), &json!(2))
    );
}

#[tokio::test]
async fn a_command_that_never_returns_times_out_and_the_next_runs() {
    let flags = ["--timeout=1s", "--max-attempts=2", "--retry-backoff=0"];
    let node = Node::alone(&[&SHELL[..], &flags].concat()).await;
    let session = node.session().await;
    let stuck = node.submit(&session, "sleep 1000").await;
    assert_eq!(node.run(&session, "echo next").await["result"], "next\n");
    let stuck = node.read(&stuck).await;
    assert_eq!(
        (&stuck["error_code"], &stuck["attempts"]),
        (&json!("timeout"), &json!(2))
    );
}

#[tokio::test]
async fn five_messages_run_in_order_after_the_attempt_before_them_is_killed() {
    let node = Node::alone(&SHELL).await;
    let session = node.session().await;
    let victim = node
        .submit(&session, "echo $$ > pid; exec sleep 1000")
        .await;
    for _ in 0..5 {
        node.submit(&session, "echo $ONELANE_SEQ >> seen").await;
    }
    let workspace = node.workspace(&session);
    let pid = until("it runs", async || lines(workspace.join("pid")).pop()).await;
    kill_process(Pid::from_raw(pid.parse().unwrap()).unwrap(), Signal::KILL).unwrap();
    node.finished(&format!("{session}/messages/6")).await;
    assert_eq!(lines(workspace.join("seen")), ["2", "3", "4", "5", "6"]);
    assert_eq!(
        node.read(&victim).await["error"],
        "the command was killed by signal 9"
    );
}

#[tokio::test]
async fn a_background_child_that_holds_stdout_is_killed_and_the_message_completes() {
    let node = Node::alone(&SHELL).await;
    let message = node
        .run(&node.session().await, "setsid sleep 1000 & printf $!")
        .await;
    assert_eq!(message["status"], "completed");
    assert!(!is_alive(&text(&message["result"])));
}

#[tokio::test]
async fn a_command_gets_its_context_and_none_of_the_secrets() {
    let config = r#"
        [handlers.default]
        exec = ["sh", "-c", "echo \"ARGS=$0 $1\"; echo CWD=$(pwd -P); env", "{session}", "{seq}"]
        env = { AGENT_HOME = "{workspace}/.agent" }
        [handlers.hook]
        url = "http://127.0.0.1:9/"
        secret_env = "HOOK_KEY"
    "#;
    let node = Node::new("a", &[])
        .with_config(config)
        .with_env("HOOK_KEY", "whsec_aGlkZGVu");
    let node = node
        .with_env("ONELANE_SECRET", "hidden-1")
        .with_env("ONELANE_TOKEN", "hidden-2");
    let node = node.started().await;
    let api = node
        .with("authorization", "Bearer hidden-2")
        .with("content-type", "text/x-test");
    let session = api.session().await;
    let api = api
        .with("onelane-attr-User", "zoë \"$(id)\"")
        .with("cookie", "hidden-3");
    let seen = text(&api.run(&session, "{session} private words").await["result"]);

    let (id, workspace) = (&session["/sessions/".len()..], node.workspace(&session));
    for line in [
        format!("ARGS={id} 1"),
        format!("CWD={}", workspace.display()),
        format!("AGENT_HOME={}/.agent", workspace.display()),
        format!("ONELANE_SESSION={id}"),
        "ONELANE_SEQ=1".into(),
        "ONELANE_ATTEMPT=1".into(),
        "ONELANE_EPOCH=1".into(),
        "ONELANE_NODE=a".into(),
        "ONELANE_CONTENT_TYPE=text/x-test".into(),
        r#"ONELANE_ATTRIBUTES={"user":"zoë \"$(id)\""}"#.into(),
    ] {
        assert!(
            seen.lines().any(|found| found == line),
            "{line} is not in {seen}"
        );
    }
    for secret in ["hidden-", "aGlkZGVu", "private words"] {
        assert!(
            !seen.contains(secret) && !node.log().contains(secret),
            "{secret}"
        );
    }
}

#[tokio::test]
async fn only_a_completed_message_changes_the_state_and_stderr_explains_a_failure() {
    let node = Node::alone(&SHELL).await;
    let session = node.session().await;
    node.run(&session, "printf one > $ONELANE_STATE_FILE").await;
    let failed = node
        .run(
            &session,
            "printf two > $ONELANE_STATE_FILE; printf 'a\\nb\\n' >&2; exit 3",
        )
        .await;
    for (field, value) in [
        ("status", "failed"),
        ("error", "a\nb"),
        ("error_code", "handler"),
        ("progress", "b"),
    ] {
        assert_eq!(failed[field], value);
    }
    assert_eq!(failed["attempts"], 1);
    assert_eq!(
        node.run(&session, "cat $ONELANE_STATE_FILE").await["result"],
        "one"
    );
    assert_eq!(node.get(&format!("{session}/state")).await.body, "one");

    let result = node
        .get(&format!("{session}/messages/2/result"))
        .await
        .expect(200);
    assert_eq!(result.header("onelane-status"), "failed");
    assert_eq!(result.json()["error"], "a\nb");
}

#[tokio::test]
async fn a_program_that_does_not_exist_fails_the_message_with_its_name() {
    let node = Node::new("a", &[])
        .with_config("exec = ['no-such-agent']")
        .started()
        .await;
    let message = node.run(&node.session().await, vec![b'x'; 1 << 20]).await;
    assert!(
        text(&message["error"]).starts_with("cannot run \"no-such-agent\""),
        "{message}"
    );
}
