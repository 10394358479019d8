//! The `onelane` command, as typed.

use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::Command;

use crate::support::*;

/// The exit code, stdout and stderr.
async fn run(mut command: Command, stdin: &[u8]) -> (i32, String, String) {
    let piped = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = piped.kill_on_drop(true).spawn().unwrap();
    let _ = child.stdin.take().unwrap().write_all(stdin).await;
    let output = tokio::time::timeout(DEADLINE, child.wait_with_output())
        .await
        .unwrap()
        .unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (
        output.status.code().unwrap(),
        text(output.stdout),
        text(output.stderr),
    )
}

fn command(args: &[&str]) -> Command {
    let mut command = Command::from(onelane());
    command.args(args);
    command
}

#[tokio::test]
async fn the_client_commands_do_the_main_job() {
    let node = Node::new("a", &SHELL)
        .with_env("ONELANE_TOKEN", "sesame")
        .started()
        .await;
    let attempt = async |args: &[&str], stdin: &str| {
        let mut command = command(args);
        command
            .args(["--url", &node.url])
            .env("ONELANE_TOKEN", "sesame");
        run(command, stdin.as_bytes()).await
    };
    let say = async |args: &[&str]| {
        let (code, stdout, stderr) = attempt(args, "").await;
        assert_eq!(code, 0, "{args:?}: {stderr}");
        stdout
    };
    let id = say(&["sessions", "create", "--title", "first\nchat"])
        .await
        .trim()
        .to_owned();
    assert_eq!(say(&["send", &id, "printf hello"]).await, "hello");
    assert_eq!(
        attempt(&["send", &id, "-"], "echo piped").await.1,
        "piped\n"
    );
    let (code, stdout, stderr) =
        attempt(&["send", &id, "echo part; echo why >&2; false"], "").await;
    assert_eq!(
        (code, &*stdout, &*stderr),
        (1, "part\n", "error: the message failed (handler): why\n")
    );
    let object: Value =
        serde_json::from_str(&say(&["send", &id, "echo x", "--json"]).await).unwrap();
    assert_eq!(
        (&object["result"], &object["result_size"]),
        (&json!("x\n"), &json!(2))
    );
    assert_eq!(say(&["send", &id, "sleep 1000", "--no-wait"]).await, "5\n");
    assert_eq!(say(&["sessions", "cancel", &id, "5"]).await, "cancelled\n");
    assert_eq!(say(&["sessions", "retry", &id, "3"]).await, "6\n");
    assert_eq!(
        say(&["sessions", "messages", &id, "--status=completed"])
            .await
            .lines()
            .count(),
        4
    );
    assert!(say(&["sessions"]).await.ends_with("first chat\n"));

    let (source, copy) = (
        node.scratch.path().join("in put"),
        node.scratch.path().join("copy"),
    );
    std::fs::write(&source, "content").unwrap();
    say(&["files", "upload", &id, source.to_str().unwrap(), "d/é?#%"]).await;
    assert!(say(&["files", "list", &id]).await.ends_with("d/é?#%\n"));
    say(&["files", "download", &id, "d/é?#%", copy.to_str().unwrap()]).await;
    say(&["files", "delete", &id, "d/é?#%"]).await;
    assert_eq!(
        attempt(
            &["files", "download", &id, "d/é?#%", copy.to_str().unwrap()],
            ""
        )
        .await
        .0,
        1
    );
    assert_eq!(lines(&copy), ["content"]);

    let (code, stdout, stderr) = attempt(&["run", "echo job"], "").await;
    assert_eq!((code, &*stdout), (0, "job\n"));
    let job = stderr.split(' ').nth(1).unwrap();
    assert_eq!(
        stderr,
        format!("job {job} submitted to node a\njob {job} completed\n")
    );
    assert!(say(&["jobs"]).await.contains(job));
    assert_eq!(say(&["jobs", "result", job]).await, "job\n");
    assert!(
        say(&["nodes"])
            .await
            .lines()
            .nth(1)
            .unwrap()
            .starts_with("a     up")
    );
    say(&["sessions", "delete", &id]).await;
    assert!(
        attempt(&["send", &id, ""], "")
            .await
            .2
            .contains("was deleted")
    );
}

#[tokio::test]
async fn a_flag_beats_a_variable_which_beats_the_file() {
    let file = "\u{feff}exec = 'echo file'\r\n";
    let from_file = || Node::new("a", &[]).with_config(file);
    let from_variable = || from_file().with_env("ONELANE_EXEC", "echo variable");
    let mut from_flag = from_variable();
    from_flag.args.push("--exec=echo flag".into());
    for (node, winner) in [
        (from_file(), "file\n"),
        (from_variable(), "variable\n"),
        (from_flag, "flag\n"),
    ] {
        let node = node.started().await;
        assert_eq!(node.run(&node.session().await, "").await["result"], winner);
    }
}

#[tokio::test]
async fn bad_settings_are_refused_with_their_name_and_line() {
    for (config, cause) in [
        (
            "\n[handlers.x]\nexec = 'true'\nmax_atempts = 2",
            "onelane.toml, line 4: handlers.x.max_atempts",
        ),
        (
            "\n\n[handlers.x]\ntimeout = '1s'",
            "onelane.toml, line 3: handlers.x: give it either exec or url",
        ),
        (
            "webhook = 'http://127.0.0.1:9/'\nsecret_env = 'UNSET'",
            "the variable UNSET: it is not set",
        ),
    ] {
        let log = Node::new("a", &[]).with_config(config).refusal().await;
        assert!(log.contains(cause), "{log}");
    }
}

#[tokio::test]
async fn a_port_beyond_loopback_needs_its_secret() {
    let scratch = tempfile::tempdir().unwrap();
    for (flag, variable) in [("--http", "ONELANE_TOKEN"), ("--peer", "ONELANE_SECRET")] {
        let mut serve = command(&["serve", "--name=a", flag, "0.0.0.0:0"]);
        serve.current_dir(&scratch);
        let (code, _, stderr) = run(serve, b"").await;
        assert_eq!(code, 1);
        assert!(
            stderr.contains(&format!("export {variable}=$(openssl rand -hex 32)")),
            "{stderr}"
        );
    }
}

#[tokio::test]
async fn dev_runs_a_cluster_and_leaves_no_process_behind() {
    for signal in [Signal::INT, Signal::KILL] {
        let scratch = tempfile::tempdir().unwrap();
        let mut dev = command(&[
            "dev",
            SHELL[0],
            SHELL[1],
            &format!("--http={}:17400", fresh_ip()),
        ]);
        let mut dev = dev
            .env("TMPDIR", scratch.path())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let mut output = BufReader::new(dev.stdout.take().unwrap()).lines();
        let (mut apis, mut pids, mut example) = (Vec::new(), Vec::new(), String::new());
        while let Some(line) = output
            .next_line()
            .await
            .unwrap()
            .filter(|line| !line.starts_with("Ctrl-C"))
        {
            if let [_, url, "(process", pid] = line.split_whitespace().collect::<Vec<_>>()[..] {
                apis.push(Api::new(url));
                pids.push(pid.trim_end_matches(')').to_owned());
            } else if line.contains("curl") {
                example += &(line + "\n");
            }
        }
        assert_eq!(apis.len(), 3);
        let mut shell = Command::new("sh");
        shell.args(["-c", &example]);
        assert!(run(shell, b"").await.1.contains(r#""body":"hello""#));

        let message = apis[1]
            .submit(&apis[0].session().await, "echo $$ >&2; sleep 1000")
            .await;
        let running = until("it runs", async || {
            apis[2].read(&message).await["progress"]
                .as_str()
                .map(str::to_owned)
        });
        pids.push(running.await);
        kill_process(Pid::from_raw(dev.id().unwrap() as i32).unwrap(), signal).unwrap();
        let exit = dev.wait().await.unwrap();
        let all_gone = || !pids.iter().any(|pid| is_alive(pid));
        if signal == Signal::INT {
            assert!(exit.success() && all_gone());
            assert_eq!(std::fs::read_dir(&scratch).unwrap().count(), 0);
        }
        until_true("every process has gone", async || all_gone()).await;
    }
}

#[tokio::test]
async fn completions_know_the_flags_and_errors_say_what_to_do_next() {
    for shell in ["bash", "zsh", "fish"] {
        let (code, script, _) = run(command(&["completions", shell]), b"").await;
        assert!(code == 0 && script.contains("on-owner-loss") && script.contains("outbox"));
    }
    let (code, _, error) = run(
        command(&["nodes", "--patience=0", "--url", &Relay::nowhere()]),
        b"",
    )
    .await;
    assert!(code == 1 && error.contains("onelane dev"), "{error}");
}
