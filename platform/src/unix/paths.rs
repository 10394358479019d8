//! Any bytes make a name here.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

type Comparison = fn(&[u8], &[u8]) -> bool;

/// Where different names can stand for one file: whether two do.
pub const SAME_NAME: Option<Comparison> = None;

/// Says why a client may not give a file this name on this system.
pub fn check_new_name(_name: &[u8]) -> Result<(), String> {
    Ok(())
}

/// Fails if this system cannot spell it.
pub fn path_of(bytes: &[u8]) -> io::Result<&Path> {
    Ok(OsStr::from_bytes(bytes).as_ref())
}
