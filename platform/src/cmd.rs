//! What may be given to `cmd`, which reads the value of `%NAME%` as more of its command.

/// It takes 8,191 with its own path and switches.
const MAX_SCRIPT: usize = 8000;

/// Fails if `text` has `cmd` expand one of the variables that are `untrusted`.
pub fn check_expansions(text: &str, untrusted: &[&str]) -> Result<(), String> {
    let text = text.replace('^', "").to_ascii_uppercase();
    // A colon begins a substring or a substitution.
    let is_expanded = |name: &&&str| {
        ['%', ':']
            .iter()
            .any(|end| text.contains(&format!("%{name}{end}")))
    };
    untrusted.iter().find(is_expanded).map_or(Ok(()), |name| {
        Err(format!(
            "cmd would run a caller's text in %{name}% as a command; have your program read that variable itself"
        ))
    })
}

/// Fails unless `cmd /c` would run all of `script`.
pub fn check_script(script: &str) -> Result<(), String> {
    if script.trim().contains(['\n', '\r']) {
        Err("cmd runs only the first line of a command; join the lines with &&, or use a batch file".to_owned())
    } else if script.encode_utf16().count() > MAX_SCRIPT {
        Err(format!(
            "a command for cmd has at most {MAX_SCRIPT} characters; use a batch file"
        ))
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_untrusted_variable_is_found_however_it_is_spelled() {
        let check = |text| check_expansions(text, &["NAME"]);
        for text in [
            "echo %NAME%",
            "a \"%name%\"",
            "%Name:~0,9%",
            "call echo %%NAME%%",
            "call echo ^%NA^ME^%",
        ] {
            assert!(check(text).unwrap_err().contains("%NAME%"), "{text}");
        }
        for text in ["echo %NAMES%", "echo !NAME!", "set NAME", "%MY_NAME%"] {
            assert_eq!(check(text), Ok(()), "{text}");
        }
    }

    #[test]
    fn a_script_that_would_be_cut_is_refused() {
        assert!(check_script("a\nb").is_err() && check_script(&"a".repeat(8001)).is_err());
        assert_eq!(check_script("\na && b\r\n"), Ok(()));
    }
}
