//! Text for people. What users wrote cannot break a row, or reach the terminal as a control code.

use serde::Serialize;
use serde_json::Value;

const WIDEST_EXCERPT: usize = 48;

pub fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}

/// The start of `text`, on one line.
pub fn excerpt(text: Option<&str>) -> String {
    let text = text.unwrap_or_default().trim();
    match text.char_indices().nth(WIDEST_EXCERPT) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

/// Rows in aligned columns.
pub fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    align(std::iter::once(header.map(str::to_owned)).chain(rows))
}

/// An object's fields, one to a line, leaving out those without a value.
pub fn fields(object: &impl Serialize) -> String {
    let Ok(Value::Object(fields)) = serde_json::to_value(object) else {
        return String::new();
    };
    align(fields.into_iter().filter_map(|(name, value)| match value {
        Value::Null => None,
        Value::String(text) => Some([name, text]),
        other => Some([name, other.to_string()]),
    }))
}

fn align<const N: usize>(rows: impl Iterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = rows.map(|row| row.map(|cell| printable(&cell))).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    // The last column needs no padding, and may be too long for `format!` to pad.
    let widths: Vec<_> = (0..N - 1).filter_map(width).chain([0]).collect();
    let line = |row: &[String; N]| {
        let cells = row
            .iter()
            .zip(&widths)
            .map(|(cell, width)| format!("{cell:width$}"));
        Vec::from_iter(cells).join("  ").trim_end().to_owned()
    };
    Vec::from_iter(rows.iter().map(line)).join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_and_control_codes_are_defused() {
        let rows = [["é".to_owned(), "a\n\u{1b}[31m".to_owned()]];
        assert_eq!(table(["ID", "TITLE"], rows), "ID  TITLE\né   a  [31m");
    }
}
