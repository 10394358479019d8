//! Workspaces that are hard to copy: those that shut their owner out, and those with holes.

use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use crate::support::*;

/// Root without the rights to ignore modes is to its own files what any other user is.
fn unprivileged(name: &str) -> Node {
    let mut node = Node::new(name, &SHELL);
    if rustix::process::geteuid().is_root() {
        node.wrapper = &[
            "setpriv",
            "--inh-caps=-all",
            "--bounding-set=-dac_override,-dac_read_search,-fowner",
        ];
    }
    node
}

/// Returns the archive, and a node that runs on what it restores.
async fn restored(node: &Node) -> (String, Node) {
    let file = node.scratch.path().join("backup.tar").display().to_string();
    let (passed, output) = node.command(&["backup", &file]).await;
    assert!(passed, "{output}");
    let copy = unprivileged("a");
    let (passed, output) = copy.offline(&["restore", &file]).await;
    assert!(passed, "{output}");
    (file, copy.started().await)
}

async fn joined(a: &Node) -> Node {
    let b = unprivileged("b").seeded(a).started().await;
    converged(&[a, &b]).await;
    a.formed(2, 3).await;
    b
}

async fn succeeds(node: &Node, args: &[&str]) {
    let (passed, output) = node.command(args).await;
    assert!(passed, "{output}");
}

const LOCK: &str = r#"mkdir -p none/inner no-x no-r; ln -s ../file none/link
    for file in file none/inner/f no-x/f no-r/f; do echo $file > $file; chmod 0 $file; done
    chmod 0 none/inner none; chmod 600 no-x; chmod 300 no-r
    echo kept > "$ONELANE_STATE_FILE"; chmod 0 "$ONELANE_STATE_FILE"; ! cat file && chmod 0 ."#;
/// Prints each mode before it unlocks the path.
const UNLOCK: &str = r#"for path in none none/inner no-x no-r file none/inner/f no-x/f no-r/f
    do stat -c %a $path; chmod 700 $path; done | xargs; cat none/link no*/f none/inner/f "$ONELANE_STATE_FILE""#;
const AS_LEFT: &str = "0 0 600 300 0 0 0 0\nfile\nno-r/f\nno-x/f\nnone/inner/f\nkept\n";

#[tokio::test]
async fn locked_files_and_directories_survive_a_backup_a_move_and_a_drain() {
    let a = unprivileged("a").started().await;
    let session = a.session_with(json!({"name": "n"})).await;
    assert_eq!(a.run(&session, LOCK).await["status"], "completed");
    let (_, copy) = restored(&a).await;
    copy.insist(&session, "true").await;
    assert_eq!(copy.run(&session, UNLOCK).await["result"], AS_LEFT);

    let b = joined(&a).await;
    succeeds(&a, &["sessions", "move", "n", "b"]).await;
    assert!(!a.workspace(&session).exists());
    succeeds(&a, &["nodes", "drain", "b"]).await;
    assert!(!b.workspace(&session).exists());
    assert_eq!(a.workspace(&session).metadata().unwrap().mode() & 0o777, 0);
    assert_eq!(a.run(&session, UNLOCK).await["result"], AS_LEFT);
}

#[tokio::test]
async fn locked_files_are_listed_downloaded_and_deleted_and_stay_locked() {
    let node = unprivileged("a").started().await;
    let (session, doomed) = (node.session().await, node.session().await);
    for session in [&session, &doomed] {
        assert_eq!(node.run(session, LOCK).await["status"], "completed");
    }
    let paths = ["file", "no-r/f", "no-x/f", "none/inner/f"];
    let listed = async |session| column(&node.all(&format!("{session}/files")).await, "path");
    assert_eq!(listed(&session).await, json!(paths));
    for path in paths {
        let file = node.get(&format!("{session}/files/{path}")).await;
        assert_eq!(file.expect(200).body, format!("{path}\n"));
        node.delete(&format!("{doomed}/files/{path}"))
            .await
            .expect(204);
    }
    assert_eq!(node.run(&session, UNLOCK).await["result"], AS_LEFT);
    assert_eq!(listed(&doomed).await, json!([]));
    node.delete(&doomed).await.expect(204);
    assert!(!node.workspace(&doomed).exists());

    assert_eq!(
        node.run(&session, "chmod 300 .").await["status"],
        "completed"
    );
    node.put(&format!("{session}/files/new"), "")
        .await
        .expect(201);
}

const TERABYTE: u64 = 1 << 40;
const PERFORATE: &str = r#"truncate -s 300M image; name=$(printf 'n%.0s' $(seq 200))
    for at in $(seq 0 7 700); do printf x | dd of=$name bs=1M seek=$at conv=notrunc status=none; done
    printf start > huge; truncate -s 1T huge; printf end >> huge"#;

fn assert_perforated(workspace: &Path) {
    let long = "n".repeat(200);
    for (name, size, at, content) in [
        ("image", 300 << 20, 12345, &b"\0\0"[..]),
        ("huge", TERABYTE + 3, 0, b"start\0"),
        ("huge", TERABYTE + 3, TERABYTE - 1, b"\0end"),
        (&long, (700 << 20) + 1, (350 << 20) - 1, b"\0x\0"),
    ] {
        let file = std::fs::File::open(workspace.join(name)).unwrap();
        let (metadata, mut read) = (file.metadata().unwrap(), vec![1; content.len()]);
        file.read_exact_at(&mut read, at).unwrap();
        assert_eq!((metadata.len(), &read[..]), (size, content), "{name}");
        assert!(metadata.blocks() * 512 < 10 << 20, "{name}");
    }
}

#[tokio::test]
async fn holes_stay_holes_in_a_backup_under_tar_and_in_a_move() {
    let a = unprivileged("a").started().await;
    let session = a.session_with(json!({"name": "n"})).await;
    a.get("/cluster/level?wait=60s").await.expect(200);
    assert_eq!(a.run(&session, PERFORATE).await["status"], "completed");
    let (file, copy) = restored(&a).await;
    assert!(Path::new(&file).metadata().unwrap().len() < 10 << 20);
    assert_perforated(&copy.workspace(&session));

    let extracted = Node::new("a", &[]);
    std::fs::create_dir(&extracted.data).unwrap();
    let mut tar = std::process::Command::new("tar");
    assert!(
        tar.args(["-xf", &file])
            .current_dir(&extracted.data)
            .status()
            .unwrap()
            .success()
    );
    assert_perforated(&extracted.workspace(&session));

    let b = joined(&a).await;
    succeeds(&a, &["sessions", "move", "n", "b"]).await;
    assert_perforated(&b.workspace(&session));
}
