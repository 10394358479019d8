//! Every setting, declared once as a flag, an `ONELANE_*` variable and a key of the file.

use std::collections::BTreeMap;
use std::num::{NonZeroU32, NonZeroU64, NonZeroUsize};
use std::path::PathBuf;

use onelane_actors::id::NodeName;
use onelane_actors::policy::{OnOwnerLoss, Reclaim, Unfinished, Workspace};
use serde::Deserialize;
use toml::Spanned;

use super::address::HostPort;
use super::callback::CallbackTable;
use super::choices::{Approvals, Balance, EngineKind, Format};
use super::mcp::McpServer;
use super::origin::Origin;
use super::typed::{setting, word};
use super::values::{
    BodySize, Exec, LogFilter, LogFormat, PositiveSpan, Secret, Size, Span, Url, Zone, one_or_many,
};

/// `node` settings stand at the top level only. `handler` settings also stand in each
/// `[handlers.NAME]` table; at the top level they apply to the default handler.
macro_rules! settings {
    (
        node { $($(#[$node_meta:meta])* $node:ident: $node_type:ty,)* }
        handler { $(#[doc = $doc:literal] #[arg($($arg:tt)*)] $handler:ident: $handler_type:ty,)* }
    ) => {
        /// One layer of settings: the flags, the environment or the file.
        #[derive(Clone, Debug, Default, Deserialize, clap::Args)]
        #[serde(default, deny_unknown_fields)]
        pub struct Settings {
            /// The peer address of a node to join; repeat it, or separate several with commas
            #[arg(long, value_name = "HOST:PORT", value_delimiter = ',')]
            #[serde(alias = "seeds", deserialize_with = "one_or_many")]
            pub seed: Option<Vec<HostPort>>,
            $($(#[$node_meta])* #[serde(deserialize_with = "setting")] pub $node: Option<$node_type>,)*
            /// Handle each message with this shell command, run in the session's workspace
            #[arg(long, value_name = "COMMAND", help_heading = "Default handler")]
            #[serde(deserialize_with = "setting")]
            pub exec: Option<Exec>,
            /// Handle each message with this agent, a shell command that speaks the Agent Client Protocol
            #[arg(long, value_name = "COMMAND", conflicts_with_all = ["exec", "webhook"], help_heading = "Default handler")]
            #[serde(deserialize_with = "setting")]
            pub acp: Option<Exec>,
            /// Handle each message by POSTing it to this URL
            #[arg(long, value_name = "URL", conflicts_with = "exec", help_heading = "Default handler")]
            #[serde(deserialize_with = "setting")]
            pub webhook: Option<Url>,
            $(
                #[doc = $doc]
                #[arg(long, help_heading = "Default handler", $($arg)*)]
                #[serde(deserialize_with = "setting")]
                pub $handler: Option<$handler_type>,
            )*
            #[arg(skip)]
            #[serde(deserialize_with = "setting")]
            pub secret: Option<Secret>,
            #[arg(skip)]
            #[serde(deserialize_with = "setting")]
            pub token: Option<Secret>,
            #[arg(skip)]
            #[serde(deserialize_with = "setting")]
            pub read_token: Option<Secret>,
            #[arg(skip)]
            pub handlers: BTreeMap<String, Spanned<HandlerTable>>,
            #[arg(skip)]
            pub callbacks: BTreeMap<String, Spanned<CallbackTable>>,
        }

        /// A `[handlers.NAME]` table.
        #[derive(Clone, Debug, Default, Deserialize)]
        #[serde(default, deny_unknown_fields, expecting = "a table of a handler's settings")]
        pub struct HandlerTable {
            #[serde(deserialize_with = "setting")]
            pub exec: Option<Exec>,
            #[serde(deserialize_with = "setting")]
            pub acp: Option<Exec>,
            #[serde(deserialize_with = "setting")]
            pub mcp_servers: BTreeMap<String, McpServer>,
            #[serde(deserialize_with = "setting")]
            pub url: Option<Url>,
            #[serde(deserialize_with = "setting")]
            pub env: BTreeMap<String, String>,
            $(#[serde(deserialize_with = "setting")] pub $handler: Option<$handler_type>,)*
        }

        impl Settings {
            /// These settings, with `lower` filling in what they leave open.
            pub fn over(self, mut lower: Self) -> Self {
                // Each of these is several ways to give one thing.
                if self.targets() > 0 {
                    (lower.exec, lower.acp, lower.webhook) = (None, None, None);
                }
                if self.secret.is_some() || self.secret_file.is_some() {
                    (lower.secret, lower.secret_file) = (None, None);
                }
                if self.token.is_some() || self.token_file.is_some() {
                    (lower.token, lower.token_file) = (None, None);
                }
                if self.read_token.is_some() || self.read_token_file.is_some() {
                    (lower.read_token, lower.read_token_file) = (None, None);
                }
                lower.handlers.extend(self.handlers);
                lower.callbacks.extend(self.callbacks);
                Self {
                    $($node: self.$node.or(lower.$node),)*
                    $($handler: self.$handler.or(lower.$handler),)*
                    seed: self.seed.or(lower.seed),
                    exec: self.exec.or(lower.exec),
                    acp: self.acp.or(lower.acp),
                    webhook: self.webhook.or(lower.webhook),
                    secret: self.secret.or(lower.secret),
                    token: self.token.or(lower.token),
                    read_token: self.read_token.or(lower.read_token),
                    handlers: lower.handlers,
                    callbacks: lower.callbacks,
                }
            }

            /// How many of a command, an agent and a webhook they name.
            pub fn targets(&self) -> usize {
                self.exec.iter().chain(&self.acp).count() + self.webhook.iter().count()
            }

            /// Whether any top-level setting is about a handler.
            pub fn describes_handler(&self) -> bool {
                self.targets() > 0 $(|| self.$handler.is_some())*
            }

            /// Lays the top-level handler settings over `table`.
            pub fn apply_to(&self, table: &mut HandlerTable) {
                if self.targets() > 0 {
                    if self.webhook.is_none() && table.url.is_some() {
                        (table.format, table.secret_env, table.ca_file) = (None, None, None);
                    }
                    if self.acp.is_none() && table.acp.is_some() {
                        (table.keep_warm, table.max_warm, table.mode, table.auth_method) = (None, None, None, None);
                        (table.approvals, table.approval_timeout, table.write_grace) = (None, None, None);
                        table.mcp_servers.clear();
                        table.effect_tools = None;
                    }
                    if self.webhook.is_some() {
                        (table.sandbox, table.sandbox_read, table.sandbox_network) = (None, None, None);
                        (table.env, table.pass_env) = (BTreeMap::new(), None);
                    }
                    (table.exec, table.acp, table.url) = (self.exec.clone(), self.acp.clone(), self.webhook.clone());
                }
                $(table.$handler = self.$handler.clone().or(table.$handler.take());)*
            }
        }
    };
}

settings! {
    node {
        /// This node's name, unique in its cluster [default: the host name]
        #[arg(long)]
        name: NodeName,
        /// The data directory [default: ./onelane-data]
        #[arg(long, value_name = "DIR")]
        data: PathBuf,
        /// Where to serve HTTP [default: 127.0.0.1:7400]
        #[arg(long, value_name = "ADDR")]
        http: HostPort,
        /// The UDP address for other nodes [default: 127.0.0.1:7401]
        #[arg(long, value_name = "ADDR")]
        peer: HostPort,
        /// The address at which other nodes reach --peer, if it differs
        #[arg(long, value_name = "HOST:PORT")]
        advertise: HostPort,
        /// How many nodes store each of this node's sessions, itself included [default: 3]
        #[arg(long, value_name = "N", value_parser = word::<NonZeroU32>)]
        copies: NonZeroU32,
        /// This node's zone, such as a rack or a data centre; copies go to different ones
        #[arg(long, value_name = "NAME")]
        zone: Zone,
        /// How long a follower may be down before another node takes its place [default: 5m]
        #[arg(long, value_name = "DURATION")]
        replace_after: PositiveSpan,
        /// Whether idle failover sessions are moved, without being asked, when the nodes are uneven [default: off]
        #[arg(long, ignore_case = true)]
        balance: Balance,
        /// The storage engine [default: fjall]
        #[arg(long, ignore_case = true)]
        store: EngineKind,
        /// A file that holds the cluster secret, in place of ONELANE_SECRET
        #[arg(long, value_name = "FILE")]
        secret_file: PathBuf,
        /// A file that holds the HTTP token, in place of ONELANE_TOKEN
        #[arg(long, value_name = "FILE")]
        token_file: PathBuf,
        /// A file that holds a token for reading only, in place of ONELANE_READ_TOKEN
        #[arg(long, value_name = "FILE")]
        read_token_file: PathBuf,
        /// An origin whose web pages may call the API; repeat it, or separate several with commas
        #[arg(long, value_name = "ORIGIN", value_delimiter = ',')]
        cors_origins: Vec<Origin>,
        /// Serve HTTPS with this PEM certificate chain
        #[arg(long, value_name = "FILE")]
        tls_cert: PathBuf,
        /// The certificate's PEM private key
        #[arg(long, value_name = "FILE")]
        tls_key: PathBuf,
        /// How long running attempts may go on after SIGTERM [default: 10s]
        #[arg(long, value_name = "DURATION")]
        shutdown_grace: Span,
        /// How often all that is stored is read in the background, to find damage [default: 6h]
        #[arg(long, value_name = "DURATION")]
        scrub_every: PositiveSpan,
        /// What to log: a level, or a list such as info,onelane=debug [default: info]
        #[arg(long, value_name = "FILTER")]
        log: LogFilter,
        /// How to write the log [default: text]
        #[arg(long, value_name = "FORMAT", ignore_case = true)]
        log_format: LogFormat,
        /// The most HTTP connections at once [default: three quarters of the limit on open files]
        #[arg(long, value_name = "N", value_parser = word::<NonZeroUsize>, help_heading = "Limits")]
        max_connections: NonZeroUsize,
        /// How long a finished job is kept [default: 30m]
        #[arg(long, value_name = "DURATION", help_heading = "Limits")]
        job_ttl: PositiveSpan,
        /// How long idempotency keys and tombstones are kept [default: 24h]
        #[arg(long, value_name = "DURATION", help_heading = "Limits")]
        idempotency_ttl: PositiveSpan,
        /// The largest message [default: 32MiB]
        #[arg(long, value_name = "SIZE", help_heading = "Limits")]
        max_message: BodySize,
        /// The largest result, and the most output of one attempt [default: 32MiB]
        #[arg(long, value_name = "SIZE", help_heading = "Limits")]
        max_result: BodySize,
        /// The largest handler state [default: 1MiB]
        #[arg(long, value_name = "SIZE", help_heading = "Limits")]
        max_state: BodySize,
        /// The largest metadata document [default: 1MiB]
        #[arg(long, value_name = "SIZE", help_heading = "Limits")]
        max_metadata: BodySize,
        /// The largest upload [default: 10GiB]
        #[arg(long, value_name = "SIZE", help_heading = "Limits")]
        max_file: Size,
        /// The most unfinished messages in one session [default: 100000]
        #[arg(long, value_name = "N", value_parser = word::<NonZeroU64>, help_heading = "Limits")]
        max_pending: NonZeroU64,
        /// The most bytes of large bodies and results in transit at once [default: 384MiB]
        #[arg(long, value_name = "SIZE", help_heading = "Limits")]
        max_body_memory: Size,
        /// Refuse new work below this much free disk [default: 256MiB, at most a tenth of the disk]
        #[arg(long, value_name = "SIZE", help_heading = "Limits")]
        min_free_disk: Size,
    }
    handler {
        /// The longest an attempt may run [default: 10m]
        #[arg(value_name = "DURATION")]
        timeout: PositiveSpan,
        /// How many attempts may fail before the message does [default: 3]
        #[arg(value_name = "N", value_parser = word::<NonZeroU32>)]
        max_attempts: NonZeroU32,
        /// The wait before the first retry; it doubles, with jitter [default: 1s]
        #[arg(value_name = "DURATION")]
        retry_backoff: Span,
        /// For how long a handler that cannot be reached at all uses up no attempts [default: 5m]
        #[arg(value_name = "DURATION")]
        unreachable_grace: Span,
        /// What a crash or a timeout does to the running message [default: requeue]
        #[arg(value_name = "requeue|fail", value_parser = word::<Reclaim>)]
        reclaim: Reclaim,
        /// How many attempts may run at once on this node [default: 64]
        #[arg(value_name = "N", value_parser = word::<NonZeroUsize>)]
        concurrency: NonZeroUsize,
        /// Fail a message that has not started this long after it was accepted
        #[arg(value_name = "DURATION")]
        queue_timeout: PositiveSpan,
        /// How long messages sent with on_busy=collect wait for another to follow [default: 0s]
        #[arg(value_name = "DURATION")]
        collect_wait: Span,
        /// What happens to a session whose owner is lost [default: wait]
        #[arg(value_name = "wait|failover", value_parser = word::<OnOwnerLoss>)]
        on_owner_loss: OnOwnerLoss,
        /// Keep only this many finished messages in each session
        #[arg(value_name = "N", value_parser = word::<u64>)]
        keep_messages: u64,
        /// Delete a session that has been idle this long
        #[arg(value_name = "DURATION")]
        idle_expiry: PositiveSpan,
        /// Whether files are committed and copied with each outcome [default: local; for an agent, durable]
        #[arg(value_name = "local|durable", value_parser = word::<Workspace>)]
        workspace: Workspace,
        /// A gitignore pattern of what a durable workspace never stores; repeat it for more
        #[arg(value_name = "PATTERN")]
        exclude: Vec<String>,
        /// What becomes of the durable files of a message that fails or is cancelled [default: undo; for an agent, keep]
        #[arg(value_name = "undo|keep", value_parser = word::<Unfinished>)]
        unfinished: Unfinished,
        /// How many checkpoints a session keeps besides the latest [default: 100]
        #[arg(value_name = "N", value_parser = word::<u64>)]
        keep_checkpoints: u64,
        /// The most that a durable workspace may hold [default: 10GiB]
        #[arg(value_name = "SIZE")]
        max_workspace: Size,
        /// The most files, directories and links in a durable workspace [default: 1000000]
        #[arg(value_name = "N", value_parser = word::<NonZeroU64>)]
        max_workspace_files: NonZeroU64,
        /// A pattern, with * for any text, of the sessions that it may send to; repeat it for more [default: *; in a sandbox, none]
        #[arg(value_name = "PATTERN")]
        may_send_to: Vec<String>,
        /// The longest chain of sends that it may add to [default: 100]
        #[arg(value_name = "N", value_parser = word::<NonZeroU32>)]
        max_hops: NonZeroU32,
        /// The callback of the file that is told of each outcome, unless the message names another
        #[arg(value_name = "NAME")]
        callback: String,
        /// Run the command or the agent in a sandbox, with its files at /workspace [default: false]
        #[arg(value_name = "true|false", value_parser = word::<bool>, num_args = 0..=1, default_missing_value = "true")]
        sandbox: bool,
        /// A path that the sandbox may read, besides the system's own; repeat it, or separate several with colons
        #[arg(value_name = "PATH", value_delimiter = ':')]
        sandbox_read: Vec<PathBuf>,
        /// Whether the sandbox has the machine's network [default: true]
        #[arg(value_name = "true|false", value_parser = word::<bool>)]
        sandbox_network: bool,
        /// A variable of the node's that the sandbox gets too; repeat it, or separate several with commas
        #[arg(value_name = "VARIABLE", value_delimiter = ',')]
        pass_env: Vec<String>,
        /// How long an idle session keeps its agent's process [default: 5m]
        #[arg(value_name = "DURATION")]
        keep_warm: Span,
        /// How many idle processes of the agent this node keeps [default: 16]
        #[arg(value_name = "N", value_parser = word::<u64>)]
        max_warm: u64,
        /// How long after its answer the agent's files are stored, if it writes them late [default: 0s]
        #[arg(value_name = "DURATION")]
        write_grace: Span,
        /// Give the agent tools to send messages and set timers [default: false]
        #[arg(value_name = "true|false", value_parser = word::<bool>, num_args = 0..=1, default_missing_value = "true")]
        effect_tools: bool,
        /// One of the agent's own modes
        #[arg(value_name = "NAME")]
        mode: String,
        /// One of the agent's own ways to log in, if it must be told which
        #[arg(value_name = "NAME")]
        auth_method: String,
        /// What happens when the agent asks for permission to run a tool [default: ask]
        #[arg(value_name = "ask|allow|deny", value_parser = word::<Approvals>)]
        approvals: Approvals,
        /// How long such a question waits before it is denied [default: 1h]
        #[arg(value_name = "DURATION")]
        approval_timeout: PositiveSpan,
        /// What a webhook is sent and answers [default: raw]
        #[arg(value_name = "FORMAT", ignore_case = true)]
        format: Format,
        /// The environment variable that holds the secret to sign a webhook's requests with
        #[arg(value_name = "VARIABLE")]
        secret_env: String,
        /// A PEM file of the authorities that an https webhook is checked against
        #[arg(value_name = "FILE")]
        ca_file: PathBuf,
    }
}
