//! The names that Windows does not take for a file, or takes for something else.

const DEVICES: [&str; 6] = ["CON", "PRN", "AUX", "NUL", "CONIN$", "CONOUT$"];
const PORTS: [&str; 2] = ["COM", "LPT"];
const PORT_NUMBERS: &str = "0123456789¹²³";
/// In UTF-16 units.
const MAX_NAME: usize = 255;

/// Why no file has `name`. In a path it would lead elsewhere: to a drive, a stream or a parent.
pub fn impossible(name: &str) -> Option<&'static str> {
    if matches!(name, "" | "." | "..") {
        Some("it is no name")
    } else if name.contains(['\\', '/']) {
        Some("a backslash separates names there")
    } else if name.contains(':') {
        Some("a colon names a drive or a stream there")
    } else if name.contains(|c| c < ' ' || "<>\"|?*".contains(c)) {
        Some("it has a control character, or one of < > \" | ? *")
    } else if name.encode_utf16().count() > MAX_NAME {
        Some("it is longer than 255 characters")
    } else {
        None
    }
}

/// Why no file is to be given `name`: it is impossible, or most programs would open another by it.
pub fn fault(name: &[u8]) -> Option<&'static str> {
    let Ok(name) = str::from_utf8(name) else {
        return Some("it is not UTF-8");
    };
    let stem = name.split('.').next().unwrap_or_default();
    let stem = stem.trim_end_matches(' ').to_ascii_uppercase();
    let is_number = |rest: &str| rest.chars().count() == 1 && PORT_NUMBERS.contains(rest);
    let is_port = |port| stem.strip_prefix(port).is_some_and(is_number);
    impossible(name).or(if name.ends_with(['.', ' ']) {
        Some("a dot or a space at its end is dropped there")
    } else if DEVICES.contains(&&*stem) || PORTS.into_iter().any(is_port) {
        Some("it is reserved for a device")
    } else {
        None
    })
}

/// Whether Windows may make up `name` as the second name of another file, as it does `PROGRA~1`.
pub fn may_be_short(name: &[u8]) -> bool {
    let name = String::from_utf8_lossy(name);
    let (stem, extension) = name.split_once('.').unwrap_or((&name, ""));
    let is_number = |text: &str| !text.is_empty() && text.bytes().all(|b| b.is_ascii_digit());
    let is_numbered = stem.rsplit_once('~').is_some_and(|(_, n)| is_number(n));
    is_numbered && stem.chars().count() <= 8 && extension.chars().count() <= 3
}

/// Whether they differ at most in case. NTFS compares letter by letter, so `ß` is not `SS`.
pub fn is_same(one: &[u8], other: &[u8]) -> bool {
    let upper = |letter: char| match letter.to_uppercase() {
        mut upper if upper.len() == 1 => upper.next().unwrap_or(letter),
        _ => letter,
    };
    let (one, other) = (String::from_utf8_lossy(one), String::from_utf8_lossy(other));
    one.chars().map(upper).eq(other.chars().map(upper))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_lead_elsewhere_are_impossible() {
        for name in [
            "", ".", "..", "..\\x", "\\x", "a/b", "C:", "C:x", "a:b", "a::$DATA", "*", "a?", "a<",
            "\"", "a|b", "a\0", "a\n",
        ] {
            assert!(impossible(name).is_some(), "{name:?}");
            assert_eq!(fault(name.as_bytes()), impossible(name));
        }
        assert!(impossible(&"é".repeat(255)).is_none());
        assert!(impossible(&"😀".repeat(128)).is_some());
    }

    #[test]
    fn devices_and_dropped_endings_may_exist_but_are_never_made() {
        for name in [
            "CON",
            "nul",
            "NUL.txt",
            "nul .tar.gz",
            "Aux.c",
            "COM1",
            "lpt9.x",
            "com²",
            "conout$",
            "a.",
            "a ",
            "...",
            ".. ",
        ] {
            assert!(impossible(name).is_none(), "{name:?}");
            assert!(fault(name.as_bytes()).is_some(), "{name:?}");
        }
        assert_eq!(fault(b"\xff"), Some("it is not UTF-8"));
    }

    #[test]
    fn their_neighbours_are_ordinary() {
        for name in [
            "console",
            "a.nul",
            "COM",
            "COM12",
            "null.txt",
            ".con",
            " a",
            "..a",
            "a b",
            "%x%",
            "résumé.pdf",
        ] {
            assert_eq!(fault(name.as_bytes()), None, "{name:?}");
        }
    }

    #[test]
    fn short_names_have_a_number_after_a_tilde() {
        for name in ["PROGRA~1", "longfi~2.txt", "AB12C~10.C"] {
            assert!(may_be_short(name.as_bytes()), "{name:?}");
        }
        for name in ["a~", "a~b", "a.txt~1", "toolong1~1", "a~1.html", "~$a.doc"] {
            assert!(!may_be_short(name.as_bytes()), "{name:?}");
        }
    }

    #[test]
    fn case_is_compared_letter_by_letter() {
        let same = |one: &str, other: &str| is_same(one.as_bytes(), other.as_bytes());
        assert!(same("Readme.md", "README.MD") && same("é", "É") && same("ж", "Ж"));
        assert!(!same("ß", "SS") && !same("a", "ab") && !same("e", "é"));
    }
}
