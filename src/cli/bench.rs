//! `onelane bench`

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::value_parser;
use hyper::http::uri::PathAndQuery;
use onelane_client::outbound;
use onelane_platform::host::{StopSignals, raise_descriptor_limit};
use serde::Serialize;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::progress;
use super::remote::{Remote, token, with_scheme};
use super::stderr::note;
use super::table::printable;
use crate::bench::{self, Check, Figures, Plan};
use crate::config::{BodySize, PositiveSpan, Span};
use crate::optimised::{IS_OPTIMISED, REMEDY};

const ASK_PATIENCE: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
#[command(mut_arg("patience", |arg| {
    arg.default_value("1m").help("How long a call may go unanswered; none is repeated")
}))]
pub struct Bench {
    /// How many calls are out at once
    #[arg(long, value_name = "N", default_value = "64", value_parser = value_parser!(u32).range(1..=100_000))]
    connections: u32,
    /// How many new sessions they go to, in turn
    #[arg(long, value_name = "N", default_value = "1000", value_parser = value_parser!(u32).range(1..=10_000_000))]
    sessions: u32,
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
    #[arg(long, value_name = "TEMPLATE", conflicts_with_all = ["handler", "placement", "keep"], value_parser = template)]
    path: Option<String>,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Serialize)]
struct Measured {
    #[serde(flatten)]
    figures: Figures,
    #[serde(skip_serializing_if = "Option::is_none")]
    note: Option<String>,
}

fn template(text: &str) -> Result<String, &'static str> {
    let is_path = text.starts_with('/')
        && text
            .replace("{session}", "s")
            .parse::<PathAndQuery>()
            .is_ok();
    is_path
        .then(|| text.to_owned())
        .ok_or("expected a path like /count/{session}, with spaces percent-encoded")
}

impl Bench {
    /// What to say if the load generator or a node is not optimised. A node that cannot be asked is
    /// for the run itself to report.
    async fn slow_builds(&self) -> Option<String> {
        let mut slow = Vec::from_iter((!IS_OPTIMISED).then(|| "this command".to_owned()));
        if let (None, Ok(client)) = (&self.path, self.remote.client()) {
            let client = client.with_patience(Duration::ZERO);
            let nodes = timeout(ASK_PATIENCE.min(self.remote.patience.0), client.nodes()).await;
            let nodes = nodes.into_iter().flatten().flatten();
            let nodes = nodes.filter(|node| node.optimised == Some(false));
            slow.extend(nodes.map(|node| format!("node {}", printable(&node.name))));
        }
        let which = slow.join(", ");
        (!slow.is_empty()).then(|| format!("the build of {which} is not optimised; {REMEDY}"))
    }

    pub async fn run(self) -> Result<()> {
        ensure!(
            self.check == Check::Status
                || self
                    .path
                    .as_ref()
                    .is_none_or(|path| path.contains("{session}")),
            "--path needs {{session}} in it for counts to be checked; or give --check status"
        );
        ensure!(
            !self.remote.patience.0.is_zero(),
            "--patience must be more than zero"
        );
        let parse = |url: &String| {
            outbound::parse_url(&with_scheme(url)).map_err(|cause| anyhow!("--url: {cause}"))
        };
        let authorization = token(self.remote.token_file.as_deref())?
            .map(|token| format!("Bearer {token}").try_into());
        let caveat = self.slow_builds().await;
        if let Some(caveat) = caveat.as_ref().filter(|_| !self.remote.json) {
            note(format_args!("note: {caveat}"));
        }
        let plan = Plan {
            urls: self.remote.url.iter().map(parse).collect::<Result<_>>()?,
            authorization: authorization.transpose()?,
            patience: self.remote.patience.0,
            prefix: format!("bench-{:08x}-", rand::random::<u32>()),
            connections: self.connections as usize,
            sessions: self.sessions as usize,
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
        let figures = measure(&plan).await?;
        if plan.keep && !(self.remote.json && figures.is_some()) {
            note(plan.leftovers());
        }
        let figures = figures.context("it ended before any call was measured")?;
        self.remote.print(&Measured { figures, note: caveat }, |Measured { figures, .. }| {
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

/// The first signal ends the run early, and the second at once.
async fn measure(plan: &Plan) -> Result<Option<Figures>> {
    let (mut signals, stop, bar) = (
        StopSignals::new()?,
        CancellationToken::new(),
        progress::stages(),
    );
    let abandoned = async {
        signals.next().await;
        stop.cancel();
        bar.suspend(|| note("stopping; press Ctrl-C again to do so at once"));
        signals.next().await;
    };
    tokio::select! {
        figures = bench::run(plan, &bar, &stop) => figures,
        () = abandoned => match plan.path {
            Some(_) => bail!("stopped"),
            None => bail!("stopped\n{}", plan.leftovers()),
        },
    }
}
