//! Writes the manual's tables of settings, routes and errors from the source, and fails if the
//! manual has others.

use std::path::Path;

use clap::{Arg, Args, Command};
use serde_json::{Value, json};

use crate::api;
use crate::config::Settings;
use crate::error::Code;

const UPDATE: &str = "ONELANE_UPDATE_DOCS";
const END: &str = "<!-- end -->";

fn table<const N: usize>(headings: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let line = |cells: [String; N]| {
        format!(
            "| {} |\n",
            cells.map(|cell| cell.replace('|', "\\|")).join(" | ")
        )
    };
    let rule = format!("|{}\n", "---|".repeat(N));
    line(headings.map(str::to_owned)) + &rule + &rows.map(line).collect::<String>()
}

fn quoted(words: impl IntoIterator<Item = impl std::fmt::Display>) -> String {
    Vec::from_iter(words.into_iter().map(|word| format!("`{word}`"))).join(", ")
}

/// Those under one heading of `onelane serve --help`.
fn settings(heading: Option<&str>) -> String {
    let row = |setting: &Arg| {
        let help = setting
            .get_help()
            .expect("every setting has help")
            .to_string();
        let (meaning, default) = help.split_once(" [default: ").unwrap_or((&help, ""));
        let (words, kind) = (
            setting.get_possible_values(),
            &setting.get_value_names().unwrap()[0],
        );
        let value = match &words[..] {
            [] if kind.contains('|') => quoted(kind.split('|')),
            [] => kind.to_lowercase(),
            words => quoted(words.iter().map(|word| word.get_name())),
        };
        [
            quoted([setting.get_id()]),
            value,
            default.trim_end_matches(']').to_owned(),
            meaning.to_owned(),
        ]
    };
    let command = Settings::augment_args(Command::new(""));
    let under = command
        .get_arguments()
        .filter(|setting| setting.get_help_heading() == heading);
    table(["Key", "Value", "Default", "Meaning"], under.map(row))
}

fn routes() -> String {
    let row = |(line, operation): (String, Value)| {
        let parameters = operation["parameters"].as_array().unwrap().iter();
        let query = parameters.filter(|parameter| parameter["in"] == "query");
        let statuses = operation["responses"].as_object().unwrap().keys();
        let successes = statuses
            .map(String::as_str)
            .filter(|status| *status < "400");
        [
            quoted([line]),
            operation["summary"].as_str().unwrap().to_owned(),
            quoted(query.map(|parameter| parameter["name"].as_str().unwrap())),
            Vec::from_iter(successes).join(", "),
            operation["x-scoped-token"].as_str().unwrap().to_owned(),
        ]
    };
    table(
        ["Route", "Does", "Query", "Gives", "Scoped token"],
        api::operations().into_iter().map(row),
    )
}

fn errors() -> String {
    // The router never passes that one on.
    let mut codes = Vec::from_iter(Code::ALL.iter().filter(|code| **code != Code::NotOwner));
    codes.sort_by_key(|code| code.describe().0);
    let row = |code: &Code| {
        let (status, title) = code.describe();
        [
            status.to_string(),
            quoted(json!(code).as_str()),
            title.to_owned(),
        ]
    };
    table(["Status", "Code", "Title"], codes.into_iter().map(row))
}

#[test]
fn the_manual_has_the_tables_that_the_source_gives() {
    for (page, name, table) in [
        ("configuration", "node settings", settings(None)),
        (
            "configuration",
            "handler settings",
            settings(Some("Default handler")),
        ),
        ("configuration", "limits", settings(Some("Limits"))),
        ("http", "routes", routes()),
        ("http", "errors", errors()),
    ] {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("docs/{page}.md"));
        let (text, start) = (
            std::fs::read_to_string(&path).unwrap(),
            format!("<!-- generated: {name} -->\n"),
        );
        let (before, rest) = text.split_once(&start).expect("the table has its place");
        let (written, after) = rest.split_once(END).expect("the table has an end");
        if std::env::var_os(UPDATE).is_some() {
            std::fs::write(&path, [before, &start, &table, END, after].concat()).unwrap();
        } else {
            assert!(
                written == table,
                "docs/{page}.md has stale {name}; run `{UPDATE}=1 cargo test --lib manual`"
            );
        }
    }
}
