//! The logging settings: the level, the format, the outputs and rotation.

use std::path::PathBuf;
use std::time::Duration;

use super::value::{Field, Value, fields, is_url};

const MIB: u64 = 1 << 20;
const SECONDS_PER_DAY: u64 = 24 * 60 * 60;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LogConfig {
    pub level: LogLevel,
    pub format: LogFormat,
    /// The outputs. There is at least one, and none is repeated.
    pub outputs: Vec<LogOutput>,
    /// The rotation settings. If they are present, exactly one output is a file.
    pub rotation: Option<LogRotation>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LogLevel {
    Debug,
    #[default]
    Info,
    Warn,
    Error,
    /// Only the error that stops the process is logged.
    Fatal,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LogFormat {
    #[default]
    Json,
    Console,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LogOutput {
    Stderr,
    Stdout,
    Journal,
    File(PathBuf),
}

/// When the log file is rotated, and which of the old files are kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LogRotation {
    pub max_bytes: u64,
    pub max_age: Option<Duration>,
    pub max_backups: Option<usize>,
    /// Whether old files are named by local time rather than UTC.
    pub local_time: bool,
    pub compress: bool,
}

fields! {
    LogLevel: Text(level) => match level.to_ascii_lowercase().as_str() {
        "debug" => LogLevel::Debug,
        "info" | "" => LogLevel::Info,
        "warn" | "warning" => LogLevel::Warn,
        "error" => LogLevel::Error,
        "dpanic" | "panic" | "fatal" => LogLevel::Fatal,
        _ => return Err("expected debug, info, warn, error, panic or fatal".into()),
    };
    LogFormat: Text(format) => match format.as_str() {
        "console" => LogFormat::Console,
        _ => LogFormat::Json,
    };
}

impl LogOutput {
    /// Parses the items of `--log-outputs`. The error text is written to follow the name of the
    /// flag.
    pub(super) fn from_names(names: &[String]) -> Result<Vec<Self>, String> {
        let mut outputs = Vec::new();
        for name in names {
            outputs.push(match name.as_str() {
                "default" | "systemd/journal" if names.iter().any(|other| other != name) => {
                    return Err(format!("cannot combine {name} with another output"));
                }
                "default" | "stderr" => Self::Stderr,
                "stdout" => Self::Stdout,
                "systemd/journal" => Self::Journal,
                // This is the only kind of URL that etcd's logger accepts.
                url if url.starts_with("file:///") => Self::File(url["file://".len()..].into()),
                url if is_url(url) => {
                    return Err(format!("takes local paths, not the URL {url:?}"));
                }
                path => Self::File(path.into()),
            });
        }
        if outputs.is_empty() {
            outputs.push(Self::Stderr);
        }
        outputs.sort();
        outputs.dedup();
        Ok(outputs)
    }
}

impl LogRotation {
    /// Parses `--log-rotation-config-json`. The error text is written to follow the name of the
    /// flag.
    pub(super) fn from_json(json: &str) -> Result<Self, String> {
        let object: serde_json::Map<_, _> =
            serde_json::from_str(json).map_err(|error| format!("is not a JSON object: {error}"))?;
        // Go's JSON decoder matches keys without regard to case, and ignores unknown keys.
        let get = |key: &str| {
            let (_, value) = object.iter().find(|(name, _)| name.eq_ignore_ascii_case(key))?;
            Some(value).filter(|value| !value.is_null())
        };
        let limit = |key| match get(key).map_or(Some(0), |value| value.as_u64()) {
            Some(limit) => Ok((limit > 0).then_some(limit)),
            None => Err(format!("needs a whole number from 0 up for {key}")),
        };
        let switch = |key| {
            let on = get(key).map_or(Some(false), |value| value.as_bool());
            on.ok_or_else(|| format!("needs true or false for {key}"))
        };
        Ok(Self {
            max_bytes: limit("maxsize")?.unwrap_or(100).saturating_mul(MIB),
            max_age: limit("maxage")?
                .map(|days| Duration::from_secs(days.saturating_mul(SECONDS_PER_DAY))),
            max_backups: limit("maxbackups")?.and_then(|count| count.try_into().ok()),
            local_time: switch("localtime")?,
            compress: switch("compress")?,
        })
    }
}
