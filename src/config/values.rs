//! The kinds of value that settings take. Each reads the same from a flag, a variable or the file.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use hyper::Uri;
use onelane_actors::id::NodeName;
use serde::de::{self, Deserialize, Deserializer, SeqAccess, Visitor};
use tracing_subscriber::filter::{LevelFilter, Targets};

use super::address::HostPort;
use super::origin::Origin;
use super::typed::setting;

/// Longer spans overflow some clocks, and nobody means them.
const MAX_SPAN: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

/// Reads a `FromStr` type from a string, or from a number as if it had been quoted.
macro_rules! deserialize_from_text {
    ($($name:ident: $expected:literal, is_quantity: $is_quantity:literal;)*) => {$(
        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(value: D) -> Result<Self, D::Error> {
                let mut words = value.deserialize_any(Words { expected: $expected, many: false, is_quantity: $is_quantity })?.0;
                words.remove(0).parse().map_err(de::Error::custom)
            }
        }
    )*};
}

deserialize_from_text! {
    Span: "a duration such as \"30s\"", is_quantity: true;
    Size: "a size such as \"32MiB\"", is_quantity: true;
    Url: "a URL", is_quantity: false;
    HostPort: "HOST:PORT", is_quantity: false;
    Secret: "a string", is_quantity: false;
    LogFilter: "a level such as \"info\"", is_quantity: false;
    Origin: "an origin such as \"https://app.example.com\"", is_quantity: false;
    Zone: "a name such as \"eu-west-1a\"", is_quantity: false;
}

/// Collects a string, a number or (if `many`) an array of strings, and says if it was an array.
struct Words {
    expected: &'static str,
    many: bool,
    /// Only then does it not matter that 1.10 has become 1.1.
    is_quantity: bool,
}

impl<'de> Visitor<'de> for Words {
    type Value = (Vec<String>, bool);

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.expected)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
        Ok((vec![text.to_owned()], false))
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<Self::Value, E> {
        if self.many {
            return Err(E::invalid_type(de::Unexpected::Signed(number), &self));
        }
        self.visit_str(&number.to_string())
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<Self::Value, E> {
        if !self.is_quantity {
            return Err(E::invalid_type(de::Unexpected::Float(number), &self));
        }
        self.visit_str(&number.to_string())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Self::Value, A::Error> {
        if !self.many {
            return Err(de::Error::invalid_type(de::Unexpected::Seq, &self));
        }
        let words = Vec::deserialize(de::value::SeqAccessDeserializer::new(items))?;
        Ok((words, true))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

/// The name of a zone, which is spelt as a node's is.
#[derive(Clone, Debug)]
pub struct Zone(pub String);

impl FromStr for Zone {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse::<NodeName>() {
            Ok(_) => Ok(Self(text.to_owned())),
            Err(error) => Err(error.to_string().replacen("a node name", "a zone", 1)),
        }
    }
}

/// What to log: a level, or a list of levels and `target=level`.
#[derive(Clone, Debug)]
pub struct LogFilter(pub Targets);

impl FromStr for LogFilter {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_directive = |part: &str| part.contains('=') || part.parse::<LevelFilter>().is_ok();
        let targets = text
            .parse()
            .ok()
            .filter(|_| text.split(',').all(is_directive));
        targets
            .map(Self)
            .ok_or_else(|| format!("{text:?} is not a level, or a list such as info,quinn=debug"))
    }
}

/// A length of time, such as `500ms`, `30s`, `1h 30m` or `7d`. A bare number is seconds.
#[derive(Clone, Copy, Debug, PartialEq, schemars::JsonSchema)]
#[schemars(inline, with = "String", example = &"30s")]
pub struct Span(pub Duration);

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let duration = match text.trim().parse::<f64>() {
            Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
            Err(_) => text.trim().parse::<jiff::Span>().ok().and_then(|span| {
                let exact = span.to_duration(jiff::SpanRelativeTo::days_are_24_hours());
                exact.ok()?.try_into().ok()
            }),
        };
        match duration {
            Some(duration) => Ok(Self(duration.min(MAX_SPAN))),
            None => Err(format!(
                "{text:?} is not a duration such as 500ms, 30s, 10m, 2h or 7d"
            )),
        }
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{:#}",
            jiff::SignedDuration::try_from(self.0).unwrap_or(jiff::SignedDuration::MAX)
        )
    }
}

/// A [`Span`] that is not zero.
#[derive(Clone, Copy, Debug, PartialEq, serde::Deserialize)]
#[serde(try_from = "Span")]
pub struct PositiveSpan(pub Duration);

impl TryFrom<Span> for PositiveSpan {
    type Error = String;

    fn try_from(Span(duration): Span) -> Result<Self, String> {
        if duration.is_zero() {
            return Err("the duration must be longer than zero".to_owned());
        }
        Ok(Self(duration))
    }
}

impl FromStr for PositiveSpan {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.parse::<Span>()?.try_into()
    }
}

/// A number of bytes, such as `4096`, `64KiB`, `32MiB` or `10GB`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = text
            .trim()
            .trim_end_matches(|c: char| c.is_ascii_alphabetic());
        let unit: Option<u64> = match &*text.trim()[number.len()..].to_ascii_lowercase() {
            "" | "b" => Some(1),
            "k" | "kib" => Some(1 << 10),
            "m" | "mib" => Some(1 << 20),
            "g" | "gib" => Some(1 << 30),
            "t" | "tib" => Some(1 << 40),
            "kb" => Some(1_000),
            "mb" => Some(1_000_000),
            "gb" => Some(1_000_000_000),
            "tb" => Some(1_000_000_000_000),
            _ => None,
        };
        let bytes = unit.and_then(|unit| unit.checked_mul(number.trim().parse().ok()?));
        let invalid = || format!("{text:?} is not a size such as 4096, 64KiB, 32MiB or 10GB");
        bytes.map(Self).ok_or_else(invalid)
    }
}

/// The [`Size`] of something that is held in memory whole.
#[derive(Clone, Copy, Debug, PartialEq, serde::Deserialize)]
#[serde(try_from = "Size")]
pub struct BodySize(pub u64);

impl TryFrom<Size> for BodySize {
    type Error = String;

    fn try_from(Size(bytes): Size) -> Result<Self, String> {
        if bytes > crate::codec::MAX_BODY {
            return Err("the size can be at most 1GiB".to_owned());
        }
        Ok(Self(bytes))
    }
}

impl FromStr for BodySize {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.parse::<Size>()?.try_into()
    }
}

#[derive(Clone, Debug)]
pub struct Url(pub Uri);

impl FromStr for Url {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        onelane_client::outbound::parse_url(text).map(Self)
    }
}

struct Addresses(Vec<HostPort>);

impl<'de> Deserialize<'de> for Addresses {
    fn deserialize<D: Deserializer<'de>>(value: D) -> Result<Self, D::Error> {
        let (words, _) = value.deserialize_any(Words {
            expected: "HOST:PORT, or an array of them",
            many: true,
            is_quantity: false,
        })?;
        let each = words.iter().flat_map(|word| word.split(','));
        let parsed: Result<_, _> = each.map(str::parse).collect();
        parsed.map(Self).map_err(de::Error::custom)
    }
}

/// Reads one `HOST:PORT`, several with commas, or an array of them.
pub fn one_or_many<'de, D: Deserializer<'de>>(value: D) -> Result<Option<Vec<HostPort>>, D::Error> {
    setting(value).map(|Addresses(all)| Some(all))
}

/// A command: a string is a shell script, and an array is a program with its arguments.
#[derive(Clone, Debug, PartialEq)]
pub enum Exec {
    Script(String),
    Program(Vec<String>),
}

impl Exec {
    /// At least one. Of a script they are only a guess, which knows nothing of the shell's rules.
    pub fn words(&self) -> Vec<&str> {
        match self {
            Self::Script(script) => script
                .split_whitespace()
                .map(|word| word.trim_matches(['"', '\'']))
                .collect(),
            Self::Program(argv) => argv.iter().map(String::as_str).collect(),
        }
    }
}

impl FromStr for Exec {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.trim().is_empty() {
            return Err("the command is empty".to_owned());
        }
        Ok(Self::Script(text.to_owned()))
    }
}

impl<'de> Deserialize<'de> for Exec {
    fn deserialize<D: Deserializer<'de>>(value: D) -> Result<Self, D::Error> {
        let expected = "a shell command, or an array of a program and its arguments";
        let (words, is_array) = value.deserialize_any(Words {
            expected,
            many: true,
            is_quantity: false,
        })?;
        let first = words.first().map_or("", String::as_str);
        let script = first.parse().map_err(de::Error::custom)?;
        Ok(if is_array {
            Self::Program(words)
        } else {
            script
        })
    }
}

/// Text that must not reach a log.
#[derive(Clone)]
pub struct Secret(Vec<String>);

impl Secret {
    /// The first line, which is the one to present.
    pub(crate) fn expose(&self) -> &str {
        &self.0[0]
    }

    /// Every line. The others are accepted from callers and peers, which lets a secret be rotated.
    pub(crate) fn accepted(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(String::as_str)
    }
}

impl FromStr for Secret {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lines = Vec::from_iter(
            text.lines()
                .map(str::trim)
                .filter(|line| !line.is_empty() && !line.starts_with('#'))
                .map(str::to_owned),
        );
        match &lines[..] {
            [] if text.contains('#') => {
                Err("it has only comments, which are lines that begin with #".to_owned())
            }
            [] => Err("it is empty".to_owned()),
            lines if lines.concat().contains(char::is_control) => {
                Err("it contains a control character".to_owned())
            }
            _ => Ok(Self(lines)),
        }
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_comment_is_no_secret() {
        let secret: Secret = "# new\none#1\r\n\n  # old\ntwo".parse().unwrap();
        assert!(secret.accepted().eq(["one#1", "two"]));
        assert!("# put it here".parse::<Secret>().is_err());
    }

    #[test]
    fn durations_read_as_people_write_them() {
        for (text, millis) in [
            ("30", 30_000),
            ("0.5", 500),
            ("1.5s", 1500),
            ("250ms", 250),
            ("10m", 600_000),
            ("1h 30m", 5_400_000),
            ("7d", 604_800_000),
        ] {
            assert_eq!(
                text.parse(),
                Ok(Span(Duration::from_millis(millis))),
                "{text}"
            );
        }
        for text in ["", "soon", "-1s", "-1", "nan", "inf", "1mo"] {
            assert!(text.parse::<Span>().is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_take_binary_and_decimal_units() {
        for (text, bytes) in [
            ("7", 7),
            ("2 KiB", 2048),
            ("1MB", 1_000_000),
            ("1g", 1 << 30),
        ] {
            assert_eq!(text.parse(), Ok(Size(bytes)), "{text}");
        }
        for text in ["", "MiB", "-1", "1.5MiB", "1 parsec", "99999999999TiB"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
    }
}
