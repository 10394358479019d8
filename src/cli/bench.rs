//! `onelane bench`

use std::num::NonZeroUsize;

use anyhow::{Result, anyhow};

use super::progress;
use super::remote::{Remote, token, with_scheme};
use super::serve::raise_descriptor_limit;
use crate::bench::{self, Check, Plan};
use crate::config::{BodySize, PositiveSpan, Span};
use crate::outbound;

#[derive(clap::Args)]
pub struct Bench {
    /// How many calls are out at once
    #[arg(long, value_name = "N", default_value = "64")]
    connections: NonZeroUsize,
    /// How many new sessions they go to, in turn
    #[arg(long, value_name = "N", default_value = "1000")]
    sessions: NonZeroUsize,
    /// The size of each message
    #[arg(long, value_name = "SIZE", default_value = "256")]
    size: BodySize,
    /// How long to measure
    #[arg(long, value_name = "DURATION", default_value = "10s")]
    duration: PositiveSpan,
    /// How long to send before that
    #[arg(long, value_name = "DURATION", default_value = "1s")]
    warm_up: Span,
    /// The sessions' handler, which really runs for every message
    #[arg(long, value_name = "NAME")]
    handler: Option<String>,
    /// Where to create the sessions: spread, local or a node's name
    #[arg(long, value_name = "WHERE", default_value = "spread")]
    placement: String,
    /// What to check of each answer
    #[arg(long, value_name = "WHAT", default_value = "order")]
    check: Check,
    /// Leave the sessions in place afterwards
    #[arg(long)]
    keep: bool,
    /// Measure another kind of server, whose answer to a POST here is the count for {session}
    #[arg(long, value_name = "TEMPLATE", conflicts_with_all = ["handler", "placement", "keep"])]
    path: Option<String>,
    #[command(flatten)]
    remote: Remote,
}

impl Bench {
    pub async fn run(self) -> Result<()> {
        let parse = |url: &String| {
            outbound::parse_url(&with_scheme(url)).map_err(|cause| anyhow!("--url: {cause}"))
        };
        let authorization = token(self.remote.token_file.as_deref())?
            .map(|token| format!("Bearer {token}").try_into());
        let plan = Plan {
            urls: self.remote.url.iter().map(parse).collect::<Result<_>>()?,
            authorization: authorization.transpose()?,
            connections: self.connections.get(),
            sessions: self.sessions.get(),
            size: self.size.0 as usize,
            warm_up: self.warm_up.0,
            duration: self.duration.0,
            handler: self.handler,
            placement: self.placement,
            check: self.check,
            path: self.path,
            keep: self.keep,
        };
        raise_descriptor_limit();
        let figures = bench::run(&plan, &progress::stages()).await?;
        self.remote.print(&figures, |figures| {
            let checked = match plan.check {
                Check::Order => "; order holds",
                Check::Count => "; order and counts hold",
                Check::Status => "",
            };
            format!(
                "{:.0} calls a second; p50 {:.2} ms, p99 {:.2} ms, slowest {:.2} ms; {} calls{checked}",
                figures.per_second, figures.p50_ms, figures.p99_ms, figures.max_ms, figures.calls
            )
        })
    }
}
