//! `onelane service`

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use onelane_platform::host::run_as_service;

#[derive(clap::Args)]
pub struct Service {
    /// Where relative paths start, and where the log goes, as onelane.log
    directory: PathBuf,
    /// What to run
    #[arg(value_parser = ["serve", "relay"])]
    command: String,
    /// Its flags
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    flags: Vec<String>,
}

impl Service {
    /// `main` is given a whole command line.
    pub fn run(self, main: fn(Vec<String>) -> ExitCode) -> Result<()> {
        let arguments = [vec!["onelane".to_owned(), self.command], self.flags].concat();
        let work = move || main(arguments) == ExitCode::SUCCESS;
        Ok(run_as_service(&self.directory, work)?)
    }
}
