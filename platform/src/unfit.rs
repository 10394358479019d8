//! The error for a name that this system cannot give a file.

use std::{error, fmt, io};

#[derive(Debug)]
struct Unfit(String);

impl fmt::Display for Unfit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl error::Error for Unfit {}

/// Says that a name cannot be given to a file here, and why.
pub fn unfit(cause: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidFilename, Unfit(cause))
}

/// Whether it came from [`unfit`].
pub fn is_unfit(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|cause| cause.is::<Unfit>())
}
