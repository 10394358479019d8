//! Nodes in network namespaces of their own, joined by a bridge and parted with nftables.

use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};

use tempfile::TempDir;

use super::{Value, column, json, skip, until_true};

pub const NAMES: [&str; 3] = ["a", "b", "c"];
const HUB: &str = "hub";

pub struct Network {
    prefix: String,
    nodes: Vec<Child>,
    pub scratch: TempDir,
}

fn address(name: &str) -> String {
    let number = NAMES.iter().position(|known| *known == name).unwrap() + 1;
    format!("192.0.2.{number}")
}

fn succeeds(line: &str) -> bool {
    let mut words = line.split(' ');
    let output = Command::new(words.next().unwrap()).args(words).output();
    output.is_ok_and(|output| output.status.success())
}

impl Network {
    /// Three nodes that see each other; `None`, and a note, without the tools or the privileges.
    pub async fn start(args: &[&str]) -> Option<Self> {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let number = NEXT.fetch_add(1, Ordering::Relaxed);
        let mut network = Self {
            prefix: format!("onelane-{}-{number}", std::process::id()),
            nodes: Vec::new(),
            scratch: tempfile::tempdir().unwrap(),
        };
        let hub = network.space(HUB);
        if !(succeeds(&format!("ip netns add {hub}"))
            && succeeds(&format!("ip netns exec {hub} nft list ruleset"))
            && succeeds("curl --version"))
        {
            skip("it needs root, ip, nft and curl");
            return None;
        }
        network.run(HUB, "ip link add switch up type bridge");
        for name in NAMES {
            network.add(name, args);
        }
        for name in NAMES {
            network.sees(name, ["up"; 3]).await;
        }
        Some(network)
    }

    fn space(&self, name: &str) -> String {
        format!("{}-{name}", self.prefix)
    }

    fn run(&self, name: &str, line: &str) {
        assert!(
            succeeds(&format!("ip netns exec {} {line}", self.space(name))),
            "{line}"
        );
    }

    fn add(&mut self, name: &str, args: &[&str]) {
        let (space, address) = (self.space(name), address(name));
        assert!(succeeds(&format!("ip netns add {space}")));
        self.run(
            HUB,
            &format!("ip link add to-{name} type veth peer name wire netns {space}"),
        );
        self.run(HUB, &format!("ip link set to-{name} up master switch"));
        self.run(name, &format!("ip address add {address}/24 dev wire"));
        self.run(name, "ip link set wire up");
        self.run(name, "ip link set lo up");
        self.run(name, "nft add table ip wall");
        self.run(
            name,
            "nft add chain ip wall in { type filter hook input priority 0 ; }",
        );
        let node = Command::new("ip")
            .args([
                "netns",
                "exec",
                &space,
                env!("CARGO_BIN_EXE_onelane"),
                "serve",
            ])
            .args([
                "--stop-with-stdin",
                "--log=warn",
                "--name",
                name,
                "--data",
                name,
            ])
            .args([
                format!("--peer={address}:7401"),
                "--seed=192.0.2.1:7401".to_owned(),
            ])
            .args(args)
            .env("ONELANE_SECRET", "a secret for this test alone")
            .current_dir(self.scratch.path())
            .stdin(Stdio::piped())
            .spawn();
        self.nodes.push(node.unwrap());
    }

    /// Drops, without a word, every packet from `sender` to `receiver`.
    pub fn block(&self, sender: &str, receiver: &str) {
        let rule = format!("nft add rule ip wall in ip saddr {} drop", address(sender));
        self.run(receiver, &rule);
    }

    pub fn isolate(&self, name: &str) {
        for other in NAMES.into_iter().filter(|other| *other != name) {
            self.block(name, other);
            self.block(other, name);
        }
    }

    pub async fn heal(&self) {
        for name in NAMES {
            self.run(name, "nft flush chain ip wall in");
        }
        for name in NAMES {
            self.sees(name, ["up"; 3]).await;
        }
    }

    /// The status and the JSON of a request made inside a node's namespace. A body makes it a POST.
    pub async fn call(&self, name: &str, path: &str, body: Option<&str>) -> (u16, Value) {
        let output = tokio::process::Command::new("ip")
            .args([
                "netns",
                "exec",
                &self.space(name),
                "curl",
                "-s",
                "--noproxy",
                "*",
            ])
            .args(["--max-time", "90", "--write-out", "%{http_code}"])
            .args(body.into_iter().flat_map(|body| ["--data-raw", body]))
            .arg(format!("http://127.0.0.1:7400{path}"))
            .output();
        let text = String::from_utf8(output.await.unwrap().stdout).unwrap();
        let (body, status) = text.split_at(text.len() - 3);
        (
            status.parse().unwrap(),
            serde_json::from_str(body).unwrap_or_default(),
        )
    }

    pub async fn sees(&self, name: &str, statuses: [&str; 3]) {
        until_true(&format!("{name} sees {statuses:?}"), async || {
            let (status, members) = self.call(name, "/cluster/nodes", None).await;
            status == 200 && column(&members["nodes"], "status") == json!(statuses)
        })
        .await;
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        for node in &mut self.nodes {
            let _ = node.kill().and(node.wait());
        }
        for name in NAMES.into_iter().chain([HUB]) {
            succeeds(&format!("ip netns delete {}", self.space(name)));
        }
    }
}
