//! `onelane relay`

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use onelane_client::outbound;
use onelane_platform::host::{Hangups, StopSignals, raise_descriptor_limit};
use tokio_util::task::AbortOnDropHandle;

use super::remote::with_scheme;
use super::serve::start_logging;
use crate::clock::SystemClock;
use crate::config::{self, HostPort, LogFilter, LogFormat, Origin, Secret, Size, Span};
use crate::relay::{self, DiskFolder, FieldPath, FieldRules, HttpDialer, RelayConfig};
use crate::web;

pub const TOKENS: &str = "\
ONELANE_TOKEN admits callers, as on a node, and is sent to the cluster. It is required when --listen
is not on loopback. ONELANE_UPSTREAM_TOKEN sets the cluster's token alone.";

#[derive(clap::Args)]
pub struct Relay {
    /// A node's URL; give several, and they are tried in turn
    #[arg(
        long,
        value_name = "URL",
        env = "ONELANE_UPSTREAM",
        value_delimiter = ',',
        required = true
    )]
    upstream: Vec<String>,
    /// The address to serve HTTP on
    #[arg(long, value_name = "ADDR", env = "ONELANE_LISTEN", default_value = config::DEFAULT_RELAY)]
    listen: HostPort,
    /// The outbox's directory
    #[arg(
        long,
        value_name = "DIR",
        env = "ONELANE_DATA",
        default_value = "onelane-outbox"
    )]
    data: PathBuf,
    /// The most that the outbox may take [default: 256MiB]
    #[arg(long, value_name = "SIZE", env = "ONELANE_MAX_OUTBOX")]
    max_outbox: Option<Size>,
    /// How long the cluster remembers keys, if its nodes do not say [default: 24h]
    #[arg(long, value_name = "DURATION", env = "ONELANE_IDEMPOTENCY_TTL")]
    idempotency_ttl: Option<Span>,
    /// Store this field although it looks like a credential: token, user.token, *.token, or a header
    #[arg(
        long,
        value_name = "FIELD",
        env = "ONELANE_ALLOW_FIELD",
        value_delimiter = ','
    )]
    allow_field: Vec<FieldPath>,
    /// Take this field out of messages, jobs and metadata, also while the cluster answers
    #[arg(
        long,
        value_name = "FIELD",
        env = "ONELANE_DROP_FIELD",
        value_delimiter = ','
    )]
    drop_field: Vec<FieldPath>,
    /// A file that holds the token, in place of ONELANE_TOKEN
    #[arg(long, value_name = "FILE", env = "ONELANE_TOKEN_FILE")]
    token_file: Option<PathBuf>,
    /// The same for ONELANE_UPSTREAM_TOKEN
    #[arg(long, value_name = "FILE", env = "ONELANE_UPSTREAM_TOKEN_FILE")]
    upstream_token_file: Option<PathBuf>,
    /// An origin whose web pages may call; repeat it, or separate several with commas
    #[arg(
        long,
        value_name = "ORIGIN",
        env = "ONELANE_CORS_ORIGINS",
        value_delimiter = ','
    )]
    cors_origins: Vec<Origin>,
    /// What to log: a level, or a list such as info,onelane=debug
    #[arg(
        long,
        value_name = "FILTER",
        env = "ONELANE_LOG",
        default_value = "info"
    )]
    log: LogFilter,
    /// How to write the log
    #[arg(
        long,
        value_name = "FORMAT",
        env = "ONELANE_LOG_FORMAT",
        default_value = "text"
    )]
    log_format: LogFormat,
}

fn token(key: &str, file: &Option<PathBuf>) -> Result<Option<Secret>> {
    let variable = format!("ONELANE_{}", key.to_uppercase());
    let value = std::env::var(&variable)
        .ok()
        .filter(|value| !value.is_empty());
    let value = value
        .map(|value| value.parse())
        .transpose()
        .map_err(|cause| anyhow!("{variable}: {cause}"))?;
    config::secret(&value, file, key)
}

impl Relay {
    pub async fn run(self) -> Result<()> {
        start_logging(self.log.0, self.log_format)?;
        let parse = |url: &String| {
            outbound::parse_url(&with_scheme(url)).map_err(|cause| anyhow!("--upstream: {cause}"))
        };
        let urls = self
            .upstream
            .iter()
            .map(parse)
            .collect::<Result<Vec<_>>>()?;
        let (own_token, defaults) = (token("token", &self.token_file)?, RelayConfig::default());
        let address = config::listen_address(Some(&self.listen), config::DEFAULT_RELAY, "listen")?;
        config::guard(address, &own_token, "listen", "TOKEN")?;
        config::check_origins(&self.cors_origins, &own_token)?;
        let config = RelayConfig {
            origins: self.cors_origins,
            upstream_token: token("upstream_token", &self.upstream_token_file)?
                .or(own_token.clone()),
            token: own_token,
            capacity: self.max_outbox.map_or(defaults.capacity, |size| size.0),
            idempotency_ttl: self
                .idempotency_ttl
                .map_or(defaults.idempotency_ttl, |span| span.0),
            fields: FieldRules {
                allowed: self.allow_field,
                dropped: self.drop_field,
            },
        };
        raise_descriptor_limit();
        let (mut signals, mut hangups) = (StopSignals::new()?, Hangups::new()?);
        let folder = Arc::new(DiskFolder::open(&self.data)?);
        let listener = web::listen(address)
            .with_context(|| format!("cannot serve HTTP on {address}; change --listen"))?;
        let relay = relay::Relay::start(
            config,
            folder,
            Arc::new(HttpDialer::new(&urls)?),
            Arc::new(SystemClock),
        )
        .await?;
        tracing::info!(outbox = %self.data.display(), "the relay is serving http://{}", listener.local_addr()?);
        let _accepting =
            AbortOnDropHandle::new(tokio::spawn(web::accept(listener, relay.acceptor())));
        let ignore_hangups = async {
            while hangups.recv().await.is_some() {
                tracing::warn!("SIGHUP is ignored; a relay reads its tokens only when it starts");
            }
        };
        tokio::select! {
            () = signals.next() => {}
            () = ignore_hangups => {}
        }
        relay.shut_down().await;
        Ok(())
    }
}
