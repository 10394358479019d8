//! Finds what looks like a credential, by its name, so that it is never written to the outbox.

use serde_json::Value;

use crate::config;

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
    "openai",
    "anthropic",
    "gemini",
    "aws",
    "stripe",
];
/// "Tokens" are credentials only after one of these.
const TOKEN_KINDS: &[&str] = &["access", "refresh", "api", "auth", "bearer"];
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

/// `accessToken`, `AWSAccessToken`, `ACCESS_TOKEN` and `x-access-token2` all end in "access" and "token".
fn words(name: &str) -> Vec<String> {
    let (mut spaced, mut last, mut rest) = (String::new(), ' ', name.chars().peekable());
    while let Some(character) = rest.next() {
        // The "s" of `JWTs` starts no word.
        let starts_word =
            rest.peek().is_some_and(|next| next.is_lowercase()) && rest.clone().nth(1).is_some();
        if character.is_uppercase() && (last.is_lowercase() || starts_word) {
            spaced.push(' ');
        }
        last = character;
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
        ("tokens", before) => TOKEN_KINDS.contains(&before),
        (noun, _) => NOUNS.contains(&noun) || noun.ends_with("password"),
    }
}

/// The path to a credential in `value`.
fn find_in(value: &Value) -> Option<String> {
    let below = |step: String, value| find_in(value).map(|rest| step + &rest);
    match value {
        Value::Array(items) => match &items[..] {
            // Headers often travel as pairs. A bare "token" is more likely a word in a list.
            [Value::String(name), Value::String(_)] if name != "token" && is_credential(name) => {
                Some(format!(".{name}"))
            }
            _ => items
                .iter()
                .enumerate()
                .find_map(|(index, item)| below(format!("[{index}]"), item)),
        },
        Value::Object(fields) => fields.iter().find_map(|(name, value)| {
            let is_empty = value.is_null() || value.is_boolean() || value == "";
            if is_credential(name) && !is_empty {
                Some(format!(".{name}"))
            } else {
                below(format!(".{name}"), value)
            }
        }),
        // Such as the arguments of a tool call.
        Value::String(text) => find_in_text(text),
        _ => None,
    }
}

/// The same for text that begins as JSON or JSON Lines do.
fn find_in_text(text: &str) -> Option<String> {
    let values = Some(text.trim_start()).filter(|text| text.starts_with(['{', '[']))?;
    serde_json::Deserializer::from_str(values)
        .into_iter()
        .find_map(|value| match value {
            Ok(value) => find_in(&value),
            Err(_) => find_in_broken(text),
        })
}

/// What other programs call JSON need not parse here: `NaN`, half an emoji, a trailing comma, or
/// nesting without end. Then any quoted name before a colon counts.
fn find_in_broken(text: &str) -> Option<String> {
    let pieces = text
        .split(['"', '\''])
        .map(|piece| piece.trim_end_matches('\\'));
    pieces
        .clone()
        .zip(pieces.skip(1))
        .find_map(|(name, after)| {
            let value = after.trim_start().strip_prefix(':')?.trim_start();
            let is_empty = ["null", "true", "false"]
                .iter()
                .any(|word| value.starts_with(word));
            (is_credential(name) && !is_empty).then(|| format!(".{name}"))
        })
}

/// Why `body` may not be stored, if it looks like JSON or JSON Lines, whatever its content type says.
pub fn objection(body: &[u8]) -> Option<String> {
    let text = config::decode_text(body)
        .unwrap_or_else(|_| String::from_utf8_lossy(body).replace(['\u{feff}', '\0'], ""));
    let path = find_in_text(&text)?;
    Some(format!(
        "its JSON field {:?} looks like a credential",
        path.trim_start_matches('.')
    ))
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
            "AWSSecretKey",
            "JWTToken",
            "PGPASSWORD",
            "OPENAI_KEY",
            "access_tokens",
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
    fn a_credential_is_found_whatever_follows_it() {
        crate::fuzz::run(&[br#", "b": [1, "{\"c\": 2}"]}"#], 1, |rest| {
            let body = [br#"{"api_key": "s""#, rest].concat();
            assert!(objection(&body).is_some());
            serde_json::from_slice::<Value>(&body)
                .map(|_| rest.len().to_string())
                .map_err(|error| error.to_string())
        });
    }

    #[test]
    fn the_field_is_named_however_deep_it_lies() {
        let found = objection(b"\xef\xbb\xbf{\"ok\": 1}\n{\"tools\": [{}, {\"api_key\": \"sk\"}]}")
            .unwrap();
        assert!(found.contains("\"tools[1].api_key\""), "{found}");
        for harmless in [
            r#"{"password": null, "auth": false}"#,
            r#"{"auth": false, "max_tokens": NaN}"#,
            r#"["token", "word"]"#,
            "my password is text",
            "[x] the \"password\" is text",
            "",
        ] {
            assert_eq!(objection(harmless.as_bytes()), None, "{harmless}");
        }
    }

    #[test]
    fn a_credential_is_found_in_json_that_does_not_parse_or_lies_in_a_string() {
        let deep = format!(r#"{}{{"api_key": "s"}}"#, "[".repeat(500));
        let utf16 = Vec::from_iter(r#"{"api_key": "s"}"#.encode_utf16().flat_map(u16::to_le_bytes));
        for body in [
            br#"{"api_key": "s", "text": "cut \ud83d"}"#.as_slice(),
            br#"{"api_key": "s", "t": NaN}"#,
            br#"{"n": 1e999, "api_key" : "s"}"#,
            br#"{"api_key": "s",}"#,
            b"{'api_key': 's'}",
            b"{\"name\": \"caf\xe9\", \"api_key\": \"s\"}",
            br#"{"arguments": "{\"api_key\": \"s\"}"}"#,
            br#"{"arguments": "{\"api_key\": \"s\"}", "t": NaN}"#,
            br#"{"headers": [["api_key", "s"]]}"#,
            deep.as_bytes(),
            &utf16,
        ] {
            let found = objection(body).unwrap_or_default();
            assert!(
                found.contains("api_key\""),
                "{}",
                String::from_utf8_lossy(body)
            );
        }
    }
}
