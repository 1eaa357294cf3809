//! Writes `tracing` events in the format of etcd's log, so that existing pipelines can read them.
//!
//! Each line is written by the thread that logs it, so no line is lost at an exit. An output that
//! fails loses its lines, but never stops the member.

mod format;
mod sink;

use std::io;

use jiff::Zoned;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use self::format::Record;
pub use self::format::{FATAL, one_line};
use self::sink::Sink;
use super::traces::{self, Spans};
use crate::config::{LogConfig, LogFormat, LogLevel};

/// Opens the outputs and installs the log for the whole process.
pub fn init(config: &LogConfig, spans: Option<Spans>) -> io::Result<()> {
    tracing::subscriber::set_global_default(subscriber(config, spans)?).map_err(io::Error::other)
}

pub(super) fn subscriber(
    config: &LogConfig,
    spans: Option<Spans>,
) -> io::Result<impl Subscriber + use<>> {
    let level = match config.level {
        LogLevel::Debug => LevelFilter::DEBUG,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Fatal => LevelFilter::OFF,
    };
    // The spans of requests are enabled only for tracing, whatever the log level. A span that is
    // filtered out is never built.
    let rpc_level = if spans.is_some() { LevelFilter::TRACE } else { LevelFilter::OFF };
    // Other libraries log only warnings and errors, because at lower levels the HTTP libraries log
    // every frame.
    let filter = Targets::new()
        .with_target(env!("CARGO_CRATE_NAME"), level)
        .with_target("raft", level)
        .with_target(traces::TARGET, rpc_level)
        .with_default(level.min(LevelFilter::WARN));

    let sinks = config.outputs.iter().map(|output| Sink::open(output, config.rotation));
    let log = Log { format: config.format, sinks: sinks.collect::<Result<_, _>>()? };
    Ok(tracing_subscriber::registry().with(log).with(spans).with(filter))
}

struct Log {
    format: LogFormat,
    sinks: Vec<Sink>,
}

impl<S: Subscriber> Layer<S> for Log {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let line = Record::new(event).line(self.format, &Zoned::now());
        for sink in &self.sinks {
            // A failure to write the log has nowhere to be reported.
            let _ = sink.write(*event.metadata().level(), &line);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::config::LogOutput;

    /// Logs a few events, one of them with control characters. It returns the log, and the source
    /// line of that event.
    fn sample(format: LogFormat) -> (String, u32) {
        let file = tempfile::NamedTempFile::new().unwrap();
        let outputs = vec![LogOutput::File(file.path().into())];
        let config = LogConfig { format, outputs, ..LogConfig::default() };
        let line = tracing::subscriber::with_default(subscriber(&config, None).unwrap(), || {
            assert!(tracing::error_span!(target: traces::TARGET, "call").is_disabled());
            tracing::debug!("below the level");
            tracing::info!(target: "h2", "a library's chatter");
            tracing::warn!(the_key = "a\"\n\u{9b}", n = 3, ok = true, "red\x1b[31m\n");
            line!() - 1
        });
        (fs::read_to_string(file.path()).unwrap(), line)
    }

    #[test]
    fn json_lines_have_the_shape_of_etcds() {
        let (log, line) = sample(LogFormat::Json);
        let json: serde_json::Value = serde_json::from_str(&log).unwrap();
        let ts = json["ts"].as_str().unwrap();
        ts.parse::<jiff::Timestamp>().unwrap();
        let head = format!(r#"{{"level":"warn","ts":"{ts}","caller":"logging/mod.rs:{line}","#);
        let tail = r#""msg":"red\u001b[31m\n","the-key":"a\"\n\u009b","n":3,"ok":true}"#;
        assert_eq!(log, format!("{head}{tail}\n"));
    }

    #[test]
    fn console_lines_have_columns() {
        let (log, line) = sample(LogFormat::Console);
        let columns: Vec<_> = log.split('\t').skip(1).collect();
        let caller = format!("logging/mod.rs:{line}");
        let fields = concat!(r#"{"the-key": "a\"\n\u009b", "n": 3, "ok": true}"#, "\n");
        assert_eq!(columns, ["warn", &caller, r"red\u001b[31m\n", fields]);
    }
}
