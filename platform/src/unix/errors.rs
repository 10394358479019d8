//! What error numbers mean.

use std::io::{self, ErrorKind};

use rustix::io::Errno;

fn is_among(error: &io::Error, numbers: &[Errno]) -> bool {
    Errno::from_io_error(error).is_some_and(|number| numbers.contains(&number))
}

/// Whether the machine is out of processes, memory or descriptors.
pub fn is_shortage(error: &io::Error) -> bool {
    is_among(
        error,
        &[Errno::AGAIN, Errno::NOMEM, Errno::MFILE, Errno::NFILE],
    )
}

/// Whether an error says nothing about what the disk holds.
pub fn is_passing(error: &io::Error) -> bool {
    let refusals = [
        Errno::ACCESS,
        Errno::PERM,
        Errno::ROFS,
        Errno::NOSPC,
        Errno::DQUOT,
    ];
    is_shortage(error) || is_among(error, &refusals)
}

/// Whether a link that is not followed, a socket or the like was in a file's place.
pub fn is_irregular(error: &io::Error) -> bool {
    is_among(error, &[Errno::LOOP, Errno::NXIO])
}

/// Whether the name is gone, or stands for something of another kind by now.
pub fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) || is_irregular(error)
}
