//! `onelane send` and `onelane run`. Output goes to stdout, and everything else to stderr.

use std::io::{self, IsTerminal, Read, Write};

use anyhow::{Context, Result, bail};
use onelane_client::{self as client, Event, Message, OnBusy, Outgoing, Report, Status};

use super::remote::Remote;
use super::stderr::note;
use super::table::printable;

#[derive(clap::Args)]
struct Content {
    /// The message; without it, or with -, stdin is read
    text: Option<String>,
    /// The message's media type [default: plain text, or application/octet-stream if it is not]
    #[arg(long, value_name = "TYPE")]
    content_type: Option<String>,
    /// An attribute for the handler; may be repeated
    #[arg(long = "attr", value_name = "NAME=VALUE", value_parser = attribute)]
    attributes: Vec<(String, String)>,
    /// The handler, if not the default; a session keeps the one that it was created with
    #[arg(long, value_name = "NAME")]
    handler: Option<String>,
    /// The configured callback that is told of the outcome, if not the handler's
    #[arg(long, value_name = "NAME")]
    callback: Option<String>,
    /// An idempotency key, which makes it safe to run the same command again
    #[arg(long)]
    key: Option<String>,
    /// Return once it is accepted, and print how to find it
    #[arg(long)]
    no_wait: bool,
}

#[derive(clap::Args)]
pub struct Send {
    /// The session's id or name; an unknown name is created
    session: String,
    #[command(flatten)]
    content: Content,
    /// What to do if the session has unfinished messages
    #[arg(long, value_name = "queue|reject|interrupt|steer|collect", default_value = "queue", value_parser = crate::config::word::<OnBusy>)]
    on_busy: OnBusy,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Args)]
pub struct Run {
    #[command(flatten)]
    content: Content,
    #[command(flatten)]
    remote: Remote,
}

pub fn attribute(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
    Ok((name.to_owned(), value.to_owned()))
}

impl Content {
    fn read(&self) -> Result<Outgoing> {
        let mut body = Vec::new();
        match self.text.as_deref() {
            None | Some("-") => {
                if io::stdin().is_terminal() {
                    note("Type the message, and end it with Ctrl-D.");
                }
                io::stdin().read_to_end(&mut body)?;
            }
            Some(text) => body.extend(text.bytes()),
        }
        let mut message = match String::from_utf8(body) {
            Ok(text) => Outgoing::text(text),
            Err(binary) => Outgoing::new(binary.into_bytes(), "application/octet-stream"),
        };
        message.content_type = self.content_type.clone().unwrap_or(message.content_type);
        (message.handler, message.idempotency_key) = (self.handler.clone(), self.key.clone());
        message.callback.clone_from(&self.callback);
        message.attributes.extend(self.attributes.iter().cloned());
        Ok(message)
    }
}

impl Send {
    pub async fn run(self) -> Result<()> {
        let client = self.remote.client()?;
        let mut message = self.content.read()?;
        message.on_busy = self.on_busy;
        let accepted = show_receipt(client.send(&self.session, &message).await, &self.remote)?;
        if self.content.no_wait {
            return self
                .remote
                .print(&accepted, |message| message.seq.to_string());
        }
        let mut printer = Printer::default();
        let finished = match self.remote.json {
            true => client.wait(&accepted).await,
            false => client.follow(&accepted, |event| printer.show(event)).await,
        };
        let seq = accepted.seq;
        let finished = finished.with_context(|| {
            format!("message {seq} was accepted, but its outcome cannot be read")
        })?;
        // Its output is among the events of the other message.
        if finished.merged_into.is_some()
            && finished.status == Status::Completed
            && !self.remote.json
        {
            printer.write(&client.result(&finished).await?);
        }
        printer.conclude(finished, &self.remote)
    }
}

impl Run {
    pub async fn run(self) -> Result<()> {
        let client = self.remote.reporting_client(report_job)?;
        let job = self.content.read()?;
        if self.content.no_wait {
            let accepted =
                show_receipt(self.remote.client()?.submit_job(&job).await, &self.remote)?;
            return self.remote.print(&accepted, |job| job.session.clone());
        }
        let mut printer = Printer::default();
        let finished = match self.remote.json {
            true => client.run_job(&job).await,
            false => client.follow_job(&job, |event| printer.show(event)).await,
        };
        let finished = show_receipt(finished, &self.remote)?;
        printer.end_line();
        note(format_args!(
            "job {} {}",
            finished.session,
            finished.status.as_str()
        ));
        printer.conclude(finished, &self.remote)
    }
}

/// With `--json`, a relay's receipt goes to stdout in the place of the message.
fn show_receipt(answer: Result<Message, client::Error>, remote: &Remote) -> Result<Message> {
    if let Err(client::Error::Queued(receipt)) = &answer
        && remote.json
    {
        remote.print(receipt, |_| String::new())?;
    }
    Ok(answer?)
}

fn report_job(report: Report<'_>) {
    match report {
        Report::Submitted(job) => note(format_args!(
            "job {} submitted to node {}",
            job.session, job.owner
        )),
        Report::Lost(id) => note(format_args!("job {id} was lost by the cluster")),
        _ => {}
    }
}

#[derive(Default)]
struct Printer {
    mid_line: bool,
    failure: Option<io::Error>,
}

impl Printer {
    fn show(&mut self, event: Event) {
        match &*event.kind {
            "output" => self.write(&event.data),
            "question" => {
                self.end_line();
                note(format_args!(
                    "waiting for an answer, which `onelane chat` or `onelane sessions answer` gives: {}",
                    printable(&String::from_utf8_lossy(&event.data))
                ));
            }
            "progress" if io::stderr().is_terminal() && !self.mid_line => {
                note(printable(&String::from_utf8_lossy(&event.data)));
            }
            "requeued" => {
                self.end_line();
                let cause = event.error.as_deref().unwrap_or("its node shut down");
                match event.attempt {
                    0 => note(format_args!("waiting: {}", printable(cause))),
                    number => note(format_args!(
                        "attempt {number} will be repeated: {}",
                        printable(cause)
                    )),
                }
            }
            _ => {}
        }
    }

    fn write(&mut self, output: &[u8]) {
        if self.failure.is_none() && !output.is_empty() {
            self.mid_line = !output.ends_with(b"\n");
            let mut out = io::stdout().lock();
            self.failure = out.write_all(output).and(out.flush()).err();
        }
    }

    /// On a terminal only: a pipe gets exactly the handler's bytes.
    fn end_line(&mut self) {
        if std::mem::take(&mut self.mid_line) && io::stdout().is_terminal() {
            let _ = writeln!(io::stdout());
        }
    }

    fn conclude(mut self, message: Message, remote: &Remote) -> Result<()> {
        self.end_line();
        if remote.json {
            remote.print(&message, |_| String::new())?;
        }
        match (message.status, message.error_code, message.error) {
            (Status::Completed, ..) => self.failure.map_or(Ok(()), |error| Err(error.into())),
            (_, Some(code), Some(error)) => {
                let lines = Vec::from_iter(error.lines().map(printable));
                bail!("the message failed ({code}): {}", lines.join("\n"))
            }
            (status, ..) => bail!("the message was {}", status.as_str()),
        }
    }
}
