//! Formats a `tracing` event as one line of the log.
//!
//! Clients choose keys and names that end up in the log, so every control character is escaped.
//! Nobody can forge a line, or send escape codes to the operator's terminal.

use std::fmt;

use jiff::Zoned;
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Metadata};

use crate::config::LogFormat;

/// The target of the error that ends the program, which is logged at etcd's level `fatal`.
pub const FATAL: &str = "fatal";

pub struct Record {
    metadata: &'static Metadata<'static>,
    message: String,
    /// The name and the value of each field, both encoded as JSON.
    fields: Vec<(String, String)>,
}

impl Record {
    pub fn new(event: &Event<'_>) -> Self {
        let mut record =
            Self { metadata: event.metadata(), message: String::new(), fields: Vec::new() };
        event.record(&mut record);
        record
    }

    /// Returns the formatted line, including its newline.
    pub fn line(&self, format: LogFormat, time: &Zoned) -> String {
        let (level, time, caller) = (self.level(), timestamp(time), self.caller());
        let fields = self.fields.iter();
        match format {
            LogFormat::Json => {
                let (caller, message) = (quoted(&caller), quoted(&self.message));
                let head = format!(r#""level":"{level}","ts":"{time}","caller":{caller}"#);
                let fields: String =
                    fields.map(|(name, value)| format!(",{name}:{value}")).collect();
                format!("{{{head},\"msg\":{message}{fields}}}\n")
            }
            LogFormat::Console => {
                let head = format!("{time}\t{level}\t{caller}\t{}", one_line(&self.message));
                let fields: Vec<_> =
                    fields.map(|(name, value)| format!("{name}: {value}")).collect();
                if fields.is_empty() {
                    format!("{head}\n")
                } else {
                    format!("{head}\t{{{}}}\n", fields.join(", "))
                }
            }
        }
    }

    fn level(&self) -> &'static str {
        match *self.metadata.level() {
            Level::ERROR if self.metadata.target() == FATAL => "fatal",
            Level::ERROR => "error",
            Level::WARN => "warn",
            Level::INFO => "info",
            _ => "debug",
        }
    }

    /// Returns the source location, as `directory/file:line`.
    fn caller(&self) -> String {
        let path = self.metadata.file().unwrap_or(self.metadata.target());
        let start = path.rmatch_indices('/').nth(1).map_or(0, |(slash, _)| slash + 1);
        format!("{}:{}", &path[start..], self.metadata.line().unwrap_or(0))
    }

    /// Adds a field. Underscores in its name become hyphens, which etcd's field names have and
    /// Rust's identifiers cannot.
    fn push(&mut self, field: &Field, json: String) {
        self.fields.push((quoted(&field.name().replace('_', "-")), json));
    }
}

impl Visit for Record {
    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            "message" => value.clone_into(&mut self.message),
            _ => self.push(field, quoted(value)),
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.push(field, value.to_string());
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.push(field, value.to_string());
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.push(field, value.to_string());
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.push(field, serde_json::Value::from(value).to_string());
    }
}

/// Returns the text with its control characters written as JSON escapes.
pub fn one_line(text: &str) -> String {
    let mut line = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '\n' => line.push_str("\\n"),
            '\t' => line.push_str("\\t"),
            c if c.is_control() => line.push_str(&format!("\\u{:04x}", u32::from(c))),
            c => line.push(c),
        }
    }
    line
}

fn quoted(text: &str) -> String {
    format!("\"{}\"", one_line(&text.replace('\\', "\\\\").replace('"', "\\\"")))
}

fn timestamp(time: &Zoned) -> impl fmt::Display {
    time.strftime(match time.offset().seconds() {
        0 => "%Y-%m-%dT%H:%M:%S%.6fZ",
        _ => "%Y-%m-%dT%H:%M:%S%.6f%z",
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timestamps_have_microseconds_and_the_zone() {
        let format = |time: &str| timestamp(&time.parse().unwrap()).to_string();
        assert_eq!(format("2030-01-02T03:04:05.5[+00:00]"), "2030-01-02T03:04:05.500000Z");
        assert_eq!(format("2030-01-02T03:04:05[+05:30]"), "2030-01-02T03:04:05.000000+0530");
    }
}
