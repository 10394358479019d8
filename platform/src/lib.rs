//! All of onelane that differs between operating systems. No other crate asks which one it is on.
//!
//! `unix` and `windows` offer the same items, and the public modules here choose between them.
//! `names` and `cmd` are Windows' rules as pure functions, so that they are tested everywhere.

#[cfg(any(windows, test))]
mod cmd;
mod lease;
#[cfg(any(windows, test))]
mod names;
mod traits;
mod udp;
mod unfit;
#[cfg(unix)]
mod unix;
#[cfg(windows)]
mod windows;

#[cfg(unix)]
use self::unix as system;
#[cfg(windows)]
use self::windows as system;

/// What an error of the system means.
pub mod errors {
    pub use crate::system::errors::{is_absent, is_irregular, is_passing, is_shortage};
    pub use crate::unfit::{is_unfit, unfit};
}

/// Files and directories. A path in bytes has `/` between its names on every system.
pub mod fs {
    pub use crate::system::confined::Confined;
    pub use crate::system::files::{
        canonicalize, create_private, open_left_file, open_to_sync, permit, rename, replace,
        restrict, set_mode, settle, space, stage, sync_directory, sync_tree,
    };
    pub use crate::system::folder::DiskFolder;
    pub use crate::system::paths::{SAME_NAME, check_new_name, path_of};
    pub use crate::traits::{File, Folder, Grain, Kind, Name, Stat, Time};
}

/// This machine, and this process.
pub mod host {
    pub use crate::system::host::{
        BLOCKING_THREADS, HAS_SERVICES, descriptor_limit, enter, is_root, name, prepare_listener,
        raise_descriptor_limit, replace_process,
    };
    pub use crate::system::service::run_as_service;
    pub use crate::system::signals::{Hangups, Interrupts, StopSignals};
    pub use crate::udp::bind_udp;
}

/// Starting programs, and ending them with all that they have started.
pub mod process {
    pub use crate::lease::TimeLeft;
    pub use crate::system::kept::{Family, Kept, Pipes, Suspended, end_leftovers};
    pub use crate::system::programs::{
        HOME_VARIABLES, NO_SANDBOX, ask_to_stop, check_command, command, detach, is_variable_of,
        program_at, shell,
    };
}
