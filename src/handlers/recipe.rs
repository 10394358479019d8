//! Turns the settings of a command or an agent into how its program is started.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use onelane_platform::process::{HOME_VARIABLES, NO_SANDBOX, program_at, shell};

use super::agent::Agent;
use super::process::{Recipe, Sandbox, check_command, needs_of};
use crate::config::{Exec, HandlerTable};

/// No sandbox may read what is `private`.
pub fn recipe(exec: &Exec, table: &HandlerTable, private: &[PathBuf]) -> Result<Recipe> {
    let pass_env = table.pass_env.clone().unwrap_or_default();
    let named = table.env.keys().map(|name| ("env", name));
    for (setting, name) in named.chain(pass_env.iter().map(|name| ("pass_env", name))) {
        if name.is_empty() || name.contains('=') {
            // What follows may be a secret.
            bail!(
                "{setting}: {:?} is not a variable's name",
                name.split_inclusive('=').next().unwrap_or_default()
            );
        }
    }
    if let Some(own) = pass_env.iter().find(|name| name.starts_with("ONELANE_")) {
        bail!("pass_env: {own} is the node's own, and no handler gets it");
    }
    let mut recipe = Recipe {
        argv: match exec {
            Exec::Script(script) => shell(script),
            Exec::Program(argv) => anchor_program(argv.clone()),
        },
        is_script: matches!(exec, Exec::Script(_)),
        env: table.env.clone(),
        withheld: &[],
        sandbox: None,
    };
    check_command(&recipe.argv, recipe.is_script)?;
    if table.acp.is_some() {
        let mut templates = recipe
            .env
            .values()
            .chain(recipe.argv.iter().filter(|_| !recipe.is_script));
        ensure!(
            !templates.any(|text| text.contains("{seq}")),
            "an agent's process serves many messages, so it cannot be given {{seq}}"
        );
        for name in HOME_VARIABLES {
            let home = recipe.env.entry((*name).to_owned());
            home.or_insert("{workspace}".to_owned());
        }
        recipe.withheld = Agent::OTHER_HOMES;
    }
    let has_network = table.sandbox_network.unwrap_or(true);
    if table.sandbox == Some(true) {
        if let Some(cause) = NO_SANDBOX {
            bail!(cause);
        }
        let mut read = table.sandbox_read.clone().unwrap_or_default();
        let words = match exec {
            Exec::Script(_) => exec.words(),
            Exec::Program(_) => recipe.argv.iter().map(String::as_str).collect(),
        };
        // A relative path is one in the workspace.
        if words[0].starts_with('/') || !words[0].contains('/') {
            read.extend(needs_of(words[0]));
        }
        // As in `python3 /opt/agent.py`.
        let files = words[1..]
            .iter()
            .map(PathBuf::from)
            .filter(|word| word.is_absolute() && word.is_file());
        read.extend(files.filter(|_| table.acp.is_some()));
        recipe.sandbox = Some(Sandbox::new(
            &read,
            private.to_vec(),
            pass_env,
            has_network,
        )?);
    } else if table.sandbox.is_none() {
        ensure!(
            has_network && table.sandbox_read.is_none(),
            "sandbox_read and sandbox_network do nothing without sandbox = true"
        );
    }
    Ok(recipe)
}

/// A command runs in its workspace, but `./agent` in a file means the one where the node started.
fn anchor_program(mut argv: Vec<String>) -> Vec<String> {
    let program = Path::new(&argv[0]);
    if argv[0].contains(std::path::is_separator)
        && (program.is_file() || program_at(program).is_some())
        && let Some(absolute) = std::path::absolute(program)
            .ok()
            .as_deref()
            .and_then(Path::to_str)
    {
        argv[0] = absolute.to_owned();
    }
    argv
}
