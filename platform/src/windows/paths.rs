//! Windows' rules for names, as the rest of onelane meets them.

use std::io;
use std::path::Path;

use crate::names;
use crate::unfit::unfit;

type Comparison = fn(&[u8], &[u8]) -> bool;

/// Where different names can stand for one file: whether two do.
pub const SAME_NAME: Option<Comparison> = Some(names::is_same);

pub(super) fn refusal(name: &[u8], fault: &str) -> String {
    let name = String::from_utf8_lossy(name);
    format!("Windows cannot name a file {name:?}, since {fault}")
}

/// Says why a client may not give a file this name on this system.
pub fn check_new_name(name: &[u8]) -> Result<(), String> {
    let short = || names::may_be_short(name).then_some("it may be another file's short name");
    let fault = names::fault(name).or_else(short);
    fault.map_or(Ok(()), |fault| Err(refusal(name, fault)))
}

/// Fails if this system cannot spell it.
pub fn path_of(bytes: &[u8]) -> io::Result<&Path> {
    let text = str::from_utf8(bytes).map_err(|_| unfit("it is not valid Unicode".to_owned()));
    text.map(Path::new)
}
