//! The kinds of value that flags take, and the fields that can hold them.

use std::path::PathBuf;
use std::time::Duration;

use super::syntax;
use super::url::Url;

/// The syntax of a flag's value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Bool,
    Int,
    Uint,
    /// A duration written as a bare number of milliseconds.
    Millis,
    /// A duration in Go's syntax. A negative duration counts as zero, because etcd treats the two
    /// alike.
    Duration,
    Text,
    Path,
    /// One of these choices. The empty string may be among them, but it is not shown to the user.
    OneOf(&'static [&'static str]),
    List,
    Urls,
    /// The flag is written like a boolean, but any value is accepted.
    Anything,
}

/// A value that has passed its syntax check.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    Bool(bool),
    Int(i128),
    Duration(Duration),
    Text(String),
    List(Vec<String>),
    Urls(Vec<Url>),
}

impl Kind {
    /// Parses a value. The error text is written to follow "invalid value X for Y: ".
    pub fn parse(self, text: &str) -> Result<Value, String> {
        let unsigned = || syntax::integer(text).and_then(|n| u64::try_from(n).ok());
        let value = match self {
            Self::Bool => syntax::boolean(text).map(Value::Bool).ok_or("expected true or false")?,
            Self::Int => syntax::integer(text)
                .filter(|n| i64::try_from(*n).is_ok())
                .map(Value::Int)
                .ok_or("expected a whole number, without a unit")?,
            Self::Uint => unsigned()
                .map(|n| Value::Int(n.into()))
                .ok_or("expected a whole number from 0 up, without a unit")?,
            Self::Millis => unsigned()
                .map(|n| Value::Duration(Duration::from_millis(n)))
                .ok_or("expected a whole number of milliseconds, without a unit")?,
            Self::Duration => syntax::duration(text)
                .map(|nanos| Value::Duration(Duration::from_nanos(nanos.try_into().unwrap_or(0))))
                .ok_or("expected a duration such as 500ms, 10s or 1h30m")?,
            Self::OneOf(choices) if !choices.contains(&text) => {
                return Err(format!("expected {}", join_choices(choices, " or ")));
            }
            Self::Path if is_url(text) => return Err("expected a local path, not a URL".into()),
            Self::Text | Self::Path | Self::OneOf(_) | Self::Anything => Value::Text(text.into()),
            Self::List => Value::List(items(text).map(String::from).collect()),
            Self::Urls => {
                let urls: Result<Vec<Url>, _> = items(text).map(str::parse).collect();
                let mut urls = urls.map_err(|error| error.to_string())?;
                urls.sort();
                urls.dedup();
                Value::Urls(urls)
            }
        };
        Ok(value)
    }

    /// Whether the flag may stand alone, and so never takes the next argument as its value.
    pub fn is_switch(self) -> bool {
        matches!(self, Self::Bool | Self::Anything)
    }

    pub fn placeholder(self) -> Option<String> {
        let word = match self {
            Self::Bool | Self::Anything => return None,
            Self::OneOf(choices) => return Some(join_choices(choices, "|")),
            Self::Int | Self::Uint => "NUMBER",
            Self::Millis => "MILLISECONDS",
            Self::Duration => "DURATION",
            Self::Text => "TEXT",
            Self::Path => "PATH",
            Self::List => "LIST",
            Self::Urls => "URLS",
        };
        Some(word.to_owned())
    }
}

/// Whether `text` starts with a URL scheme. Such a text is refused as a path, because
/// `s3://bucket/prod` would name a local directory called `s3:`.
pub(super) fn is_url(text: &str) -> bool {
    let is_of_scheme = |c: char| c.is_ascii_alphanumeric() || "+-.".contains(c);
    text.split_once("://").is_some_and(|(scheme, _)| {
        scheme.starts_with(|c: char| c.is_ascii_alphabetic()) && scheme.chars().all(is_of_scheme)
    })
}

fn items(list: &str) -> impl Iterator<Item = &str> {
    list.split(',').filter(|item| !item.is_empty())
}

fn join_choices(choices: &[&str], separator: &str) -> String {
    let named: Vec<&str> = choices.iter().copied().filter(|c| !c.is_empty()).collect();
    named.join(separator)
}

impl Value {
    pub fn is_empty(&self) -> bool {
        match self {
            Self::Text(text) => text.is_empty(),
            Self::List(items) => items.is_empty(),
            Self::Urls(urls) => urls.is_empty(),
            Self::Bool(_) | Self::Int(_) | Self::Duration(_) => false,
        }
    }
}

/// A field of the configuration in which a flag's value can be stored.
pub trait Field {
    /// Stores the value. The error text is written to follow "invalid value X for Y: ".
    fn store(&mut self, value: Value) -> Result<(), String>;
}

/// Implements [`Field`] for each type, given the variant of [`Value`] that it takes and a
/// conversion.
///
/// If a flag's kind does not match the type of its field, storing the flag's default fails, so
/// every test that parses a configuration detects the mistake.
macro_rules! fields {
    ($($type:ty: $variant:ident($inner:ident) => $convert:expr;)*) => {$(
        impl Field for $type {
            fn store(&mut self, value: Value) -> Result<(), String> {
                let Value::$variant($inner) = value else {
                    return Err(format!("does not fit a {}", stringify!($type)));
                };
                *self = $convert;
                Ok(())
            }
        }
    )*};
}
pub(super) use fields;

fields! {
    bool: Bool(on) => on;
    i64: Int(number) => convert_int(number)?;
    u32: Int(number) => convert_int(number)?;
    u64: Int(number) => convert_int(number)?;
    usize: Int(number) => convert_int(number)?;
    Duration: Duration(duration) => duration;
    Option<Duration>: Duration(duration) => (!duration.is_zero()).then_some(duration);
    String: Text(text) => text;
    PathBuf: Text(path) => path.into();
    Option<PathBuf>: Text(path) => (!path.is_empty()).then(|| path.into());
    Vec<String>: List(items) => items;
    Vec<Url>: Urls(urls) => urls;
}

fn convert_int<T: TryFrom<i128>>(number: i128) -> Result<T, &'static str> {
    T::try_from(number).map_err(|_| "the number is too large")
}
