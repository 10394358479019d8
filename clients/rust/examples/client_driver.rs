//! Runs the scenarios' requests through this client. `tests/clients/README.md` has the protocol.

use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use onelane_client::{
    Client, Error, Event, ListOptions, Message, NewFork, NewSession, NewTimer, NewToken, Outgoing,
    Page,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

type Result<T = Value> = std::result::Result<T, Error>;

struct Request(Value);

impl Request {
    fn get<T: DeserializeOwned>(&self, name: &str) -> T {
        T::deserialize(&self.0[name]).unwrap_or_else(|error| panic!("{name}: {error}"))
    }

    fn text(&self, name: &str) -> &str {
        self.0[name].as_str().unwrap_or_default()
    }

    fn connect(&self) -> Result<Client> {
        let client = Client::new(self.get::<Vec<String>>("urls"))?;
        let client = client.with_patience(Duration::from_secs_f64(self.get("patience")));
        match self.text("token") {
            "" => Ok(client),
            token => client.with_token(token),
        }
    }

    fn outgoing(&self) -> Outgoing {
        let mut outgoing = match self.get::<Option<String>>("base64") {
            Some(encoded) => Outgoing::new(
                BASE64_STANDARD.decode(encoded).expect("base64"),
                "application/octet-stream",
            ),
            None => Outgoing::text(self.text("text")),
        };
        if let Some(content_type) = self.get("content_type") {
            outgoing.content_type = content_type;
        }
        outgoing.attributes = self.get::<Option<_>>("attributes").unwrap_or_default();
        outgoing.on_busy = self.get::<Option<_>>("on_busy").unwrap_or_default();
        (outgoing.idempotency_key, outgoing.handler) = (self.get("key"), self.get("handler"));
        outgoing
    }

    async fn message(&self, client: &Client) -> Result<Message> {
        match self.text("job") {
            "" => client.message(self.text("session"), self.get("seq")).await,
            job => client.job(job).await,
        }
    }

    async fn all<T: Serialize>(
        &self,
        page: impl AsyncFn(&ListOptions) -> Result<Page<T>>,
    ) -> Result {
        let (mut options, mut items) = (ListOptions::default(), Vec::new());
        options.limit = self.get("limit");
        (options.status, options.owner) = (self.get("status"), self.get("owner"));
        loop {
            let page = page(&options).await?;
            items.extend(page.items);
            options.cursor = page.next;
            if options.cursor.is_none() {
                return Ok(json!(items));
            }
        }
    }
}

fn print_event(event: Event) {
    let item = json!({
        "event": event.kind,
        "attempt": event.attempt,
        "text": String::from_utf8_lossy(&event.data),
        "id": event.question().map(|question| question.id),
    });
    println!("{}", json!({"item": item}));
}

async fn perform(client: &Client, request: &Request) -> Result {
    let (session, path) = (request.text("session"), request.text("path"));
    let (name, message) = (request.text("name"), request.message(client));
    let at = request.0["at"].as_u64();
    Ok(match request.text("op") {
        "create_session" => {
            let mut new = NewSession::default();
            (new.name, new.title) = (request.get("name"), request.get("title"));
            (new.handler, new.metadata) = (request.get("handler"), request.get("metadata"));
            new.placement = request.get("placement");
            json!(client.create_session(&new).await?)
        }
        "session" => json!(client.session(session).await?),
        "sessions" => request.all(async |o| client.sessions(o).await).await?,
        "rename_session" => json!(
            client
                .rename_session(session, request.text("title"))
                .await?
        ),
        "move_session" => json!(client.move_session(session, request.text("to")).await?),
        "delete_session" => json!(client.delete_session(session).await?),
        "state" => json!(String::from_utf8_lossy(&match at {
            Some(seq) => client.state_at(session, seq).await?,
            None => client.state(session).await?,
        })),
        "send" => json!(client.send(session, &request.outgoing()).await?),
        "submit_job" => json!(client.submit_job(&request.outgoing()).await?),
        "run_job" => json!(client.run_job(&request.outgoing()).await?),
        "message" => json!(message.await?),
        "wait" => json!(client.wait(&message.await?).await?),
        "follow" => json!(client.follow(&message.await?, print_event).await?),
        "result" => json!(BASE64_STANDARD.encode(client.result(&message.await?).await?)),
        "cancel" => json!(client.cancel(&message.await?).await?),
        "retry" => json!(client.retry(&message.await?).await?),
        "messages" => {
            let page = async |options: &_| client.messages(session, options).await;
            request.all(page).await?
        }
        "jobs" => request.all(async |o| client.jobs(o).await).await?,
        "delete_job" => json!(client.delete_job(request.text("job")).await?),
        "upload" => json!(client.upload(session, path, request.text("source")).await?),
        "download" => {
            let mut target = tokio::fs::File::create(request.text("target")).await?;
            match at {
                Some(seq) => client.download_at(session, seq, path, &mut target).await?,
                None => client.download(session, path, &mut target).await?,
            };
            Value::Null
        }
        "files" => {
            let page = async |options: &_| match at {
                Some(seq) => client.files_at(session, seq, options).await,
                None => client.files(session, options).await,
            };
            request.all(page).await?
        }
        "delete_file" => json!(client.delete_file(session, path).await?),
        "changes" => {
            let page = async |o: &_| client.changes(session, request.get("seq"), o).await;
            request.all(page).await?
        }
        "fork" => {
            let mut fork = NewFork::default();
            (fork.at, fork.name) = (at, request.get("name"));
            json!(client.fork(session, &fork).await?)
        }
        "rewind" => json!(client.rewind(session, request.get("to")).await?),
        "questions" => json!(client.questions(session).await?.items),
        "answer" => {
            let (question, option) = (request.text("question"), request.text("option"));
            json!(client.answer(session, question, option).await?)
        }
        "set_timer" => {
            let mut timer = NewTimer::default();
            timer.schedule = serde_json::from_value(request.0.clone()).expect("a schedule");
            (timer.body, timer.handler) = (request.get("body"), request.get("handler"));
            timer.attributes = request.get::<Option<_>>("attributes").unwrap_or_default();
            json!(client.set_timer(session, name, &timer).await?)
        }
        "timer" => json!(client.timer(session, name).await?),
        "timers" => json!(client.timers(session).await?.items),
        "delete_timer" => json!(client.delete_timer(session, name).await?),
        "create_token" => {
            let mut new = NewToken::default();
            (new.sessions, new.can) = (request.get("sessions"), request.get("can"));
            (new.handlers, new.ttl) = (request.get("handlers"), request.get("ttl"));
            json!(client.token(&new).await?)
        }
        "nodes" => json!(client.nodes().await?),
        op => panic!("there is no op {op:?}"),
    })
}

fn describe(error: &Error) -> Value {
    let kind = match error {
        Error::Problem(problem) => {
            return json!({"kind": "problem", "code": problem.code, "status": problem.status});
        }
        Error::Unreachable(_) => "unreachable",
        Error::Unanswered(_) => "unanswered",
        Error::Invalid(_) => "invalid",
        _ => "other",
    };
    json!({"kind": kind, "detail": error.to_string()})
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let mut client = None;
    // The pool's connections are looked after while this waits.
    let next_line = || tokio::task::spawn_blocking(|| std::io::stdin().lines().next());
    while let Some(line) = next_line().await? {
        let request = Request(serde_json::from_str(&line?)?);
        let outcome = match &client {
            Some(client) if request.text("op") != "connect" => perform(client, &request).await,
            _ => request.connect().map(|new| {
                client = Some(new);
                Value::Null
            }),
        };
        match outcome {
            Ok(value) => println!("{}", json!({"ok": value})),
            Err(error) => println!("{}", json!({"error": describe(&error)})),
        }
    }
    Ok(())
}
