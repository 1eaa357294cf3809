//! Forwarding raft-rs's log records to `tracing`.

use std::fmt::{Arguments, Write};

use slog::{Drain, KV, Key, Level, Logger, Never, OwnedKVList, Record, Serializer};

pub fn logger() -> Logger {
    Logger::root(Bridge, slog::o!())
}

struct Bridge;

impl Drain for Bridge {
    type Ok = ();
    type Err = Never;

    fn log(&self, record: &Record, _: &OwnedKVList) -> Result<(), Never> {
        // The debug and trace levels print whole messages, with users' values in them.
        if record.level().is_at_least(Level::Info) {
            let mut fields = Fields(String::new());
            let _ = record.kv().serialize(record, &mut fields);
            let (message, detail) = (record.msg(), fields.0.trim_end());
            match record.level() {
                Level::Critical | Level::Error => {
                    tracing::error!(target: "raft", detail, "{message}")
                }
                Level::Warning => tracing::warn!(target: "raft", detail, "{message}"),
                _ => tracing::debug!(target: "raft", detail, "{message}"),
            }
        }
        Ok(())
    }
}

struct Fields(String);

impl Serializer for Fields {
    fn emit_arguments(&mut self, key: Key, value: &Arguments) -> slog::Result {
        Ok(write!(self.0, "{key}={value} ")?)
    }
}
