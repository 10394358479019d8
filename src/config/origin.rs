//! The origin of web pages.

use std::str::FromStr;

use hyper::http::uri::Authority;

/// As a browser writes it in the `Origin` header, or `*` for any.
#[derive(Clone, Debug, PartialEq)]
pub struct Origin(String);

impl Origin {
    pub fn is_any(&self) -> bool {
        self.0 == "*"
    }

    pub fn is(&self, header: &[u8]) -> bool {
        self.is_any() || header.eq_ignore_ascii_case(self.0.as_bytes())
    }
}

impl FromStr for Origin {
    type Err = String;

    fn from_str(given: &str) -> Result<Self, String> {
        let text = given.trim().to_ascii_lowercase();
        if text == "*" {
            return Ok(Self(text));
        }
        let invalid =
            |cause| format!("{given:?} {cause}; an origin is like https://app.example.com");
        let (scheme, rest) = text
            .split_once("://")
            .filter(|(scheme, _)| scheme.starts_with(|first: char| first.is_ascii_alphabetic()))
            .ok_or_else(|| invalid("has no scheme"))?;
        let rest = rest.strip_suffix('/').unwrap_or(rest);
        if rest.contains(['/', '?', '#']) {
            return Err(invalid("has a path"));
        } else if text.contains('*') {
            return Err(invalid("has a wildcard, and each origin must be listed"));
        } else if !text.is_ascii() {
            return Err(invalid("is not ASCII, and browsers send the xn-- form"));
        }
        let no_host = || invalid("is not a host with an optional port");
        let authority = rest.parse::<Authority>().map_err(|_| no_host())?;
        let host = authority.host();
        Ok(Self(match (scheme, authority.port_u16()) {
            _ if host.is_empty() || rest.contains('@') => return Err(no_host()),
            (_, None) if host != rest => return Err(no_host()),
            (_, None) | ("http", Some(80)) | ("https", Some(443)) => format!("{scheme}://{host}"),
            (_, Some(port)) => format!("{scheme}://{host}:{port}"),
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_origin_is_read_as_a_browser_would_send_it() {
        for (given, sent) in [
            (" HTTPS://App.Example.com:443/", "https://app.example.com"),
            ("http://[::1]:80", "http://[::1]"),
            ("https://localhost:80", "https://localhost:80"),
            ("capacitor://localhost", "capacitor://localhost"),
        ] {
            assert_eq!(given.parse(), Ok(Origin(sent.to_owned())));
        }
        for (given, cause) in [
            ("app.example.com", "no scheme"),
            ("null", "no scheme"),
            ("https://example.com/chat", "a path"),
            ("https://*.example.com", "a wildcard"),
            ("https://bücher.example", "xn--"),
            ("https://example.com:99999", "not a host"),
            ("https://me@example.com", "not a host"),
            ("https://", "not a host"),
        ] {
            let refusal = given.parse::<Origin>().unwrap_err();
            assert!(refusal.contains(cause), "{refusal}");
        }
    }
}
