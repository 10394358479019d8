//! A service manager here runs an ordinary program.

use std::io;
use std::path::Path;

/// Runs `work` as a Windows service in `directory`, with stderr in a file there. `work` returns
/// whether it has succeeded.
pub fn run_as_service(
    _directory: &Path,
    _work: impl FnOnce() -> bool + Send + 'static,
) -> io::Result<()> {
    Err(io::Error::other(
        "this is for Windows; have your service manager run `onelane serve` itself",
    ))
}
