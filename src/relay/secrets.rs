//! Finds what looks like a credential, by its name, so that it is never written to the outbox.

use serde_json::Value;

/// A name that ends in one of these is a credential's.
const NOUNS: &[&str] = &[
    "password",
    "passwords",
    "passwd",
    "passphrase",
    "pwd",
    "secret",
    "secrets",
    "credential",
    "credentials",
    "authorization",
    "auth",
    "bearer",
    "cookie",
    "cookies",
    "jwt",
    "token",
    "apikey",
    "apikeys",
    "apitoken",
    "accesstoken",
    "authtoken",
    "privatekey",
    "secretkey",
];
/// So is one that ends in "key" after one of these.
const KEY_KINDS: &[&str] = &[
    "api",
    "access",
    "private",
    "secret",
    "signing",
    "encryption",
    "ssh",
    "license",
    "auth",
    "client",
    "master",
];
/// After one of these, a token is a piece of text or a place in a list.
const PLAIN_TOKENS: &[&str] = &[
    "max",
    "min",
    "per",
    "page",
    "next",
    "first",
    "last",
    "stop",
    "eos",
    "bos",
    "pad",
    "unk",
    "continuation",
];

/// `accessToken`, `ACCESS_TOKEN` and `x-access-token2` all end in "access" and "token".
fn words(name: &str) -> Vec<String> {
    let (mut spaced, mut was_lower) = (String::new(), false);
    for character in name.chars() {
        if was_lower && character.is_uppercase() {
            spaced.push(' ');
        }
        was_lower = character.is_lowercase();
        spaced.extend(
            if character.is_alphabetic() {
                character
            } else {
                ' '
            }
            .to_lowercase(),
        );
    }
    spaced.split_whitespace().map(str::to_owned).collect()
}

pub fn is_credential(name: &str) -> bool {
    let words = words(name);
    let mut last = words
        .iter()
        .rev()
        .map(String::as_str)
        .skip_while(|word| matches!(*word, "value" | "header" | "hash" | "base"));
    match (
        last.next().unwrap_or_default(),
        last.next().unwrap_or_default(),
    ) {
        ("key" | "keys", before) => KEY_KINDS.contains(&before),
        ("token", before) => !PLAIN_TOKENS.contains(&before),
        (noun, _) => NOUNS.contains(&noun),
    }
}

fn find_in(value: &Value) -> Option<String> {
    let below = |step: String, value| find_in(value).map(|rest| step + &rest);
    match value {
        Value::Array(items) => items
            .iter()
            .enumerate()
            .find_map(|(index, item)| below(format!("[{index}]"), item)),
        Value::Object(fields) => fields.iter().find_map(|(name, value)| {
            let is_empty = value.is_null() || value.is_boolean() || value == "";
            if is_credential(name) && !is_empty {
                Some(format!(".{name}"))
            } else {
                below(format!(".{name}"), value)
            }
        }),
        _ => None,
    }
}

/// Why `body` may not be stored, if it is JSON or JSON Lines, whatever its content type says.
pub fn objection(body: &[u8]) -> Option<String> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    serde_json::Deserializer::from_slice(body)
        .into_iter()
        .find_map(|value| match value {
            Ok(value) => find_in(&value).map(|path| {
                format!(
                    "its JSON field {:?} looks like a credential",
                    path.trim_start_matches('.')
                )
            }),
            Err(error) if error.to_string().starts_with("recursion") => {
                Some("its JSON is nested too deeply to be checked for credentials".to_owned())
            }
            Err(_) => None,
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_are_told_from_names_that_only_resemble_them() {
        for name in [
            "password",
            "apiKey",
            "X-API-Key",
            "APIKEY",
            "aws_secret_access_key",
            "refresh_token",
            "token",
            "clientSecret",
            "Authorization",
            "password2",
            "secret_value",
        ] {
            assert!(is_credential(name), "{name}");
        }
        for name in [
            "max_tokens",
            "maxTokens",
            "token_count",
            "next_page_token",
            "secretary",
            "key",
            "idempotency_key",
            "author",
            "tokenizer",
            "keyboard",
            "",
        ] {
            assert!(!is_credential(name), "{name}");
        }
    }

    #[test]
    fn the_field_is_named_however_deep_it_lies() {
        let found = objection(b"\xef\xbb\xbf{\"ok\": 1}\n{\"tools\": [{}, {\"api_key\": \"sk\"}]}")
            .unwrap();
        assert!(found.contains("\"tools[1].api_key\""), "{found}");
        assert!(objection("[".repeat(500).as_bytes()).is_some());
        for harmless in [
            r#"{"password": null, "auth": false}"#,
            "my password is text",
            "",
        ] {
            assert_eq!(objection(harmless.as_bytes()), None);
        }
    }
}
