//! `onelane token`

use anyhow::Result;
use clap::Args;
use onelane_client::NewToken;

use super::remote::Remote;

#[derive(Args)]
pub struct Token {
    /// A session's id or name, or a pattern of names such as 'user:42:*'
    #[arg(required = true, value_name = "SESSION")]
    sessions: Vec<String>,
    /// What it may do; separate several with commas
    #[arg(long, required = true, value_name = "RIGHT", value_delimiter = ',', value_parser = ["read", "send", "files", "manage"])]
    can: Vec<String>,
    /// A handler whose sessions it may create and change; may be repeated [default: any]
    #[arg(long = "handler", value_name = "NAME")]
    handlers: Option<Vec<String>>,
    /// For how long it holds [default: 1h]
    #[arg(long, value_name = "DURATION")]
    ttl: Option<String>,
    #[command(flatten)]
    remote: Remote,
}

impl Token {
    pub async fn run(self) -> Result<()> {
        let mut new = NewToken::default();
        (new.sessions, new.can) = (self.sessions, self.can);
        (new.handlers, new.ttl) = (self.handlers, self.ttl);
        let token = self.remote.client()?.token(&new).await?;
        self.remote.print(&token, |token| token.token.clone())
    }
}
