//! From flags, variables and a TOML file to a checked configuration.

mod address;
mod callback;
mod choices;
mod credentials;
mod mcp;
mod node;
mod origin;
mod settings;
mod sources;
mod typed;
mod values;

pub use self::address::HostPort;
pub use self::callback::CallbackTable;
pub use self::choices::{Approvals, EngineKind, Format};
pub use self::credentials::{Credentials, Tokens, check_origins, secret};
pub use self::mcp::McpServer;
pub use self::node::{Config, DEFAULT_RELAY, Limits, NodeConfig, guard, listen_address};
pub use self::origin::Origin;
pub use self::settings::{HandlerTable, Settings};
pub use self::sources::{File, decode_text, gather, read_secret};
pub use self::typed::word;
pub use self::values::{BodySize, Exec, LogFilter, LogFormat, PositiveSpan, Secret, Size, Span};
