//! `onelane chat`: a conversation in the terminal, a line at a time.

mod screen;

use std::collections::VecDeque;
use std::io::{self, IsTerminal};

use anyhow::{Context, Result, ensure};
use onelane_client::{
    self as client, Choice, Client, Event, ListOptions, Message, OnBusy, Outgoing, Question, Status,
};
use onelane_platform::host::Interrupts;
use tokio::sync::mpsc;

use self::screen::Screen;
use super::remote::Remote;

#[derive(clap::Args)]
#[command(mut_arg("json", |arg| arg.hide(true)))]
pub struct Chat {
    /// The session's id or name; an unknown name is created
    session: String,
    /// The handler, if not the default; a session keeps the one that it was created with
    #[arg(long, value_name = "NAME")]
    handler: Option<String>,
    #[command(flatten)]
    remote: Remote,
}

enum News {
    Event(Event),
    Outcome(Box<Result<Message, client::Error>>),
}

struct Conversation {
    chat: Chat,
    client: Client,
    screen: Screen,
    /// The unfinished messages. The first is being followed.
    turns: VecDeque<Message>,
    /// The open questions. The first is on the screen.
    questions: VecDeque<Question>,
    news: mpsc::UnboundedSender<News>,
    is_cancelling: bool,
    failures: usize,
}

impl Chat {
    pub async fn run(self) -> Result<()> {
        let (is_typed, mut interrupts) = (io::stdin().is_terminal(), Interrupts::new()?);
        let ((news, mut heard), mut lines) = (mpsc::unbounded_channel(), read_lines());
        let mut talk = Conversation {
            client: self.remote.client()?,
            chat: self,
            screen: Screen::new(is_typed),
            turns: VecDeque::new(),
            questions: VecDeque::new(),
            news,
            is_cancelling: false,
            failures: 0,
        };
        talk.join_in().await?;
        loop {
            // A pipe's next line waits, so that it cannot be taken for anything but what it is.
            let is_awaited = talk.turns.is_empty() || !talk.questions.is_empty();
            if is_awaited {
                talk.screen.prompt(!talk.questions.is_empty())?;
            }
            tokio::select! {
                Some(news) = heard.recv() => talk.hear(news)?,
                line = lines.recv(), if is_typed || is_awaited => match line {
                    Some(line) => {
                        talk.screen.note_line();
                        talk.take(line.context("cannot read a line of text")?.trim_end_matches(['\r', '\n']), is_typed).await?;
                    }
                    None => break,
                },
                _ = interrupts.recv() => if !talk.cancel()? { break },
            }
        }
        talk.screen.end_line()?;
        if !talk.turns.is_empty() {
            talk.screen
                .remark("The session is still at work. Run this again to rejoin it.")?;
        }
        ensure!(
            is_typed || talk.failures == 0,
            "{} of the messages failed",
            talk.failures
        );
        ensure!(
            is_typed || talk.questions.is_empty(),
            "the input has ended, and the question is still open"
        );
        Ok(())
    }
}

fn read_lines() -> mpsc::Receiver<io::Result<String>> {
    let (sender, lines) = mpsc::channel(1);
    std::thread::spawn(move || {
        io::stdin()
            .lines()
            .all(|line| sender.blocking_send(line).is_ok())
    });
    lines
}

/// By its number or its id; or y or n, for this time only.
fn chosen<'a>(question: &'a Question, line: &str) -> Option<&'a Choice> {
    let kind = match &*line.to_lowercase() {
        "y" | "yes" => Some("allow_once"),
        "n" | "no" => Some("reject_once"),
        _ => None,
    };
    let numbered = line
        .parse()
        .ok()
        .and_then(|number: usize| question.options.get(number.checked_sub(1)?));
    numbered.or_else(|| {
        question
            .options
            .iter()
            .find(|option| option.id == line || Some(&*option.kind) == kind)
    })
}

impl Conversation {
    /// Follows the message that is running already, which may be waiting for an answer.
    async fn join_in(&mut self) -> Result<()> {
        let mut running = ListOptions::default();
        (running.status, running.limit) = (Some(Status::Processing), Some(1));
        match self.client.messages(&self.chat.session, &running).await {
            Ok(page) => page.items.into_iter().for_each(|message| self.add(message)),
            Err(error) if error.status() == Some(404) => {}
            Err(error) => return Err(error.into()),
        }
        Ok(self.screen.welcome(&self.chat.session)?)
    }

    fn add(&mut self, message: Message) {
        self.turns.push_back(message);
        if self.turns.len() == 1 {
            self.follow();
        }
    }

    fn follow(&self) {
        let (client, news) = (self.client.clone(), self.news.clone());
        if let Some(message) = self.turns.front().cloned() {
            tokio::spawn(async move {
                let outcome = client
                    .follow(&message, |event| _ = news.send(News::Event(event)))
                    .await;
                let _ = news.send(News::Outcome(Box::new(outcome)));
            });
        }
    }

    async fn take(&mut self, line: &str, is_typed: bool) -> Result<()> {
        let outcome = match self.questions.front() {
            Some(question) => {
                let Some(option) = chosen(question, line.trim()) else {
                    ensure!(
                        is_typed,
                        "{line:?} is not an answer to the question, which stays open"
                    );
                    return Ok(self.screen.remark(
                        "Answer with an option's number, or cancel the turn with Ctrl-C.",
                    )?);
                };
                let answered = self
                    .client
                    .answer(&self.turns[0].session, &question.id, &option.id)
                    .await;
                let id = question.id.clone();
                match answered {
                    Ok(()) => return self.close(&id),
                    Err(error) => Err(error),
                }
            }
            None if line.trim().is_empty() => Ok(()),
            None => {
                let mut message = Outgoing::text(line);
                message.handler.clone_from(&self.chat.handler);
                if !self.turns.is_empty() {
                    message.on_busy = OnBusy::Steer;
                }
                self.client
                    .send(&self.chat.session, &message)
                    .await
                    .map(|accepted| self.add(accepted))
            }
        };
        match outcome {
            Err(error) if is_typed => Ok(self.screen.remark(&format!("error: {error}"))?),
            outcome => Ok(outcome?),
        }
    }

    fn close(&mut self, id: &str) -> Result<()> {
        let was_shown = self.questions.front().is_some_and(|first| first.id == id);
        self.questions.retain(|question| question.id != id);
        let next = self.questions.front().filter(|_| was_shown);
        Ok(next.map_or(Ok(()), |next| self.screen.ask(next))?)
    }

    fn hear(&mut self, news: News) -> Result<()> {
        let event = match news {
            News::Event(event) => event,
            News::Outcome(outcome) => {
                let message = (*outcome)?;
                self.failures += usize::from(message.status == Status::Failed);
                self.screen.conclude(&message)?;
                self.turns.pop_front();
                self.questions.clear();
                self.is_cancelling &= !self.turns.is_empty();
                self.follow();
                return Ok(());
            }
        };
        self.screen.show(&event)?;
        if let Some(question) = event.question() {
            if self.questions.is_empty() {
                self.screen.ask(&question)?;
            }
            self.questions.push_back(question);
        } else if event.kind == "answered" {
            self.close(
                event
                    .fields
                    .get("id")
                    .and_then(|id| id.as_str())
                    .unwrap_or_default(),
            )?;
        } else if event.kind == "requeued" {
            self.questions.clear();
        }
        Ok(())
    }

    /// Returns false if there is nothing left to cancel.
    fn cancel(&mut self) -> Result<bool> {
        self.screen.note_interrupt();
        if self.turns.is_empty() || std::mem::replace(&mut self.is_cancelling, true) {
            return Ok(false);
        }
        self.questions.clear();
        self.screen.remark("Cancelling. Another Ctrl-C leaves.")?;
        let (client, turns) = (self.client.clone(), self.turns.clone());
        // The last goes first, so that none starts in between. What has finished is refused.
        tokio::spawn(async move {
            for message in turns.iter().rev() {
                let _ = client.cancel(message).await;
            }
        });
        Ok(true)
    }
}
