//! `onelane serve`

use std::io::{self, IsTerminal};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use onelane_platform::host::{Hangups, StopSignals, raise_descriptor_limit};
use tokio::sync::Mutex;
use tracing::Level;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

use crate::config::{self, Credentials, LogFormat, Settings};
use crate::node::{Blueprint, Core, Running};

pub const SOURCES: &str = "\
Each flag is also a variable (--job-ttl is ONELANE_JOB_TTL) and a key of the file (job_ttl).
A flag beats a variable, which beats the file.

ONELANE_SECRET admits a node to the cluster, and ONELANE_TOKEN admits an HTTP client. Each is
required when its port is not on loopback. ONELANE_READ_TOKEN admits a client that only reads.
Each may have several lines, of which the first is presented and all are accepted. SIGHUP reads
their files, and the certificate, again.";

#[derive(clap::Args)]
pub struct Serve {
    /// A TOML file of settings
    #[arg(long, value_name = "FILE", env = "ONELANE_CONFIG", hide_env = true)]
    pub config: Option<PathBuf>,
    #[command(flatten)]
    pub settings: Settings,
    /// Shut down when stdin closes, as it does when `onelane dev` dies
    #[arg(long, hide = true)]
    stop_with_stdin: bool,
}

impl Serve {
    pub async fn run(&self) -> Result<()> {
        let (settings, file, unknown) =
            config::gather(self.settings.clone(), self.config.as_deref())?;
        start_logging(
            settings
                .log
                .clone()
                .map(|filter| filter.0)
                .unwrap_or_default(),
            settings.log_format.unwrap_or_default(),
        )?;
        for name in unknown {
            tracing::warn!("{name} is not a setting, and is ignored; see onelane serve --help");
        }
        let blueprint = Blueprint::new(&settings, &file)?;
        raise_descriptor_limit();
        let signals = Mutex::new(StopSignals::new()?);
        let signalled = || async { signals.lock().await.next().await };
        let (mut hangups, had) = (Hangups::new()?, blueprint.config.node.credentials.clone());
        // A start may wait for its cluster, and is as safe to cut short as a crash is.
        let node = tokio::select! {
            node = Running::start(blueprint) => node?,
            () = signalled() => return Ok(()),
            () = stdin_closed(), if self.stop_with_stdin => return Ok(()),
        };
        let stop = async |core: &Core| {
            let reloads = async {
                while hangups.recv().await.is_some() {
                    match self.reload(core, &had) {
                        Ok(()) => tracing::info!("reloaded the secrets, tokens and certificate"),
                        Err(error) => tracing::error!("nothing was reloaded: {error:#}"),
                    }
                }
            };
            tokio::select! {
                () = signalled() => {}
                () = reloads => {}
                () = stdin_closed(), if self.stop_with_stdin => {}
            }
        };
        node.serve_until(stop, signalled()).await
    }

    fn reload(&self, core: &Core, had: &Credentials) -> Result<()> {
        let (settings, ..) = config::gather(self.settings.clone(), self.config.as_deref())?;
        let new = Credentials::read(&settings)?;
        let kinds = |set: &Credentials| {
            (
                set.secret.is_some(),
                set.tokens.full.is_some(),
                set.tls.is_some(),
            )
        };
        ensure!(
            kinds(&new) == kinds(had),
            "turning the secret, the token or TLS on or off takes a restart"
        );
        core.set_credentials(&new)
    }
}

async fn stdin_closed() {
    let _ = tokio::io::copy(&mut tokio::io::stdin(), &mut tokio::io::sink()).await;
}

/// A bare level applies to onelane; libraries speak only of errors unless they are named.
pub fn start_logging(wanted: Targets, format: LogFormat) -> Result<()> {
    // A node may have begun again in the same process.
    if tracing::dispatcher::has_been_set() {
        return Ok(());
    }
    let targets = Targets::new()
        .with_default(Level::ERROR)
        // It calls every missed heartbeat an error. What stops it is reported by the node.
        .with_target("openraft", LevelFilter::OFF)
        .with_target(
            "onelane",
            wanted.default_level().unwrap_or(Level::INFO.into()),
        )
        .with_targets(wanted);
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    let lines = match format {
        LogFormat::Text => lines.with_ansi(io::stderr().is_terminal()).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    Ok(tracing_subscriber::registry()
        .with(lines)
        .with(targets)
        .try_init()?)
}
