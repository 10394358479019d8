//! What error codes mean.

use std::io::{self, ErrorKind};

use windows_sys::Win32::Foundation::{
    ERROR_ACCESS_DENIED, ERROR_COMMITMENT_LIMIT, ERROR_DELETE_PENDING, ERROR_DISK_FULL,
    ERROR_DISK_QUOTA_EXCEEDED, ERROR_HANDLE_DISK_FULL, ERROR_LOCK_VIOLATION,
    ERROR_NO_SYSTEM_RESOURCES, ERROR_NOT_ENOUGH_MEMORY, ERROR_NOT_ENOUGH_QUOTA, ERROR_OUTOFMEMORY,
    ERROR_SHARING_VIOLATION, ERROR_TOO_MANY_OPEN_FILES, ERROR_USER_MAPPED_FILE,
    ERROR_WRITE_PROTECT,
};
use windows_sys::core::BOOL;

/// For a call that has just returned `result`.
pub(super) fn check(result: BOOL) -> io::Result<()> {
    match result {
        0 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

pub(super) fn is_among(error: &io::Error, codes: &[u32]) -> bool {
    error
        .raw_os_error()
        .is_some_and(|code| codes.contains(&(code as u32)))
}

/// Whether another program's hold on the file may be the cause.
pub(super) fn is_held(error: &io::Error) -> bool {
    let holds = [
        ERROR_ACCESS_DENIED,
        ERROR_DELETE_PENDING,
        ERROR_LOCK_VIOLATION,
        ERROR_SHARING_VIOLATION,
        ERROR_USER_MAPPED_FILE,
    ];
    is_among(error, &holds)
}

/// Whether the machine is out of processes, memory or handles.
pub fn is_shortage(error: &io::Error) -> bool {
    let shortages = [
        ERROR_COMMITMENT_LIMIT,
        ERROR_NO_SYSTEM_RESOURCES,
        ERROR_NOT_ENOUGH_MEMORY,
        ERROR_NOT_ENOUGH_QUOTA,
        ERROR_OUTOFMEMORY,
        ERROR_TOO_MANY_OPEN_FILES,
    ];
    is_among(error, &shortages)
}

/// Whether an error says nothing about what the disk holds.
pub fn is_passing(error: &io::Error) -> bool {
    let refusals = [
        ERROR_DISK_FULL,
        ERROR_DISK_QUOTA_EXCEEDED,
        ERROR_HANDLE_DISK_FULL,
        ERROR_WRITE_PROTECT,
    ];
    is_shortage(error) || is_held(error) || is_among(error, &refusals)
}

/// Whether a link that is not followed was in a file's place. Here that counts as no file.
pub fn is_irregular(_error: &io::Error) -> bool {
    false
}

/// Whether the name is gone, or stands for something of another kind by now.
pub fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
        || is_among(error, &[ERROR_DELETE_PENDING])
}
