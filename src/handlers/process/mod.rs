//! Starts and ends the processes of commands and agents.
//!
//! A `program` is started in its workspace, perhaps in a `sandbox`. The crate `onelane-platform`
//! sees to it that every process that comes of it ends.

pub mod exchange;
mod launcher;
mod program;
mod sandbox;
mod search;
mod stderr;

pub use onelane_platform::process::{Kept, Pipes};

pub use self::launcher::Launcher;
pub use self::program::{Program, Recipe, cannot_start, check_command, drain, waiting_for_room};
pub use self::sandbox::{Sandbox, own_program};
pub use self::search::{find_program, needs_of};
pub use self::stderr::StderrTail;
