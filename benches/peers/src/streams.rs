//! Replies of many small tokens, and their readers. A token is the time at which it was written.

use std::convert::Infallible;
use std::error::Error;
use std::time::{Duration, SystemTime};

use axum::body::Body;
use futures_util::future::try_join_all;
use futures_util::stream;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, sleep_until};

const PER_SECOND: u32 = 50;
/// Five digits of milliseconds and a space make a token as long as a word.
const CLOCK_FACE: u128 = 100_000;

#[expect(
    clippy::disallowed_methods,
    reason = "two processes compare their times"
)]
fn clock() -> u128 {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    now.as_millis() % CLOCK_FACE
}

/// Answers with as many tokens as the message says.
pub async fn speak(count: String) -> Body {
    let (began, count) = (Instant::now(), count.parse().unwrap_or(0));
    Body::from_stream(stream::unfold(0u32, move |said| async move {
        sleep_until(began + Duration::from_secs(said.into()) / PER_SECOND).await;
        (said < count).then(|| (Ok::<_, Infallible>(format!("{:05} ", clock())), said + 1))
    }))
}

async fn open(node: &str, line: &str, body: &str) -> std::io::Result<BufReader<TcpStream>> {
    let (mut stream, length) = (TcpStream::connect(node).await?, body.len());
    let request =
        format!("{line} HTTP/1.1\r\nHost: {node}\r\nContent-Length: {length}\r\n\r\n{body}");
    stream.write_all(request.as_bytes()).await?;
    Ok(BufReader::new(stream))
}

/// Asks session `number` for a reply, and gives each token's lag in milliseconds.
async fn follow(node: &str, number: u32, tokens: u32) -> Result<Vec<u128>, Box<dyn Error>> {
    // Real replies do not all begin together.
    sleep(Duration::from_micros(u64::from(number) * 1_700)).await;
    let mut events = open(node, &format!("GET /sessions/s{number}/events"), "").await?;
    let send = format!("POST /sessions/s{number}/messages");
    let _accepted = open(node, &send, &tokens.to_string()).await?;
    let (mut lags, mut line) = (Vec::new(), String::new());
    while events.read_line(&mut line).await? > 0 && line != "event: completed\n" {
        if let Some((_, text)) = line.split_once(r#""text":""#) {
            let now = clock() + CLOCK_FACE;
            for written in text
                .split(' ')
                .filter_map(|token| token.parse::<u128>().ok())
            {
                lags.push((now - written) % CLOCK_FACE);
            }
        }
        line.clear();
    }
    if lags.len() != tokens as usize {
        return Err(format!("s{number} gave {} tokens of {tokens}", lags.len()).into());
    }
    Ok(lags)
}

/// Reads a reply of `seconds` from each of the sessions `s1` to `s{count}`, and prints JSON.
pub async fn listen(node: &str, count: u32, seconds: u32) -> Result<(), Box<dyn Error>> {
    let each = (1..=count).map(|number| follow(node, number, seconds * PER_SECOND));
    let mut lags = try_join_all(each).await?.concat();
    lags.sort_unstable();
    let (tokens, p50, p99) = (
        lags.len(),
        lags[lags.len() / 2],
        lags[lags.len() * 99 / 100],
    );
    println!(r#"{{"tokens": {tokens}, "p50_ms": {p50}, "p99_ms": {p99}}}"#);
    Ok(())
}
