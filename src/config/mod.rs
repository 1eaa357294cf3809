//! Turns flags, environment variables and config files into one validated [`Config`].
//!
//! Names, syntax, defaults and rules are etcd's, so an existing unit file or manifest works
//! unchanged. Every error names the flag, the variable or the line of the file that caused it.
//!
//! `table` lists every flag. [`parse`](fn@parse) works through that table in three steps: `source`
//! reads the settings that the operator gave, `resolve` adds defaults and derived values, and
//! `rules` checks the result.
//!
//! This module opens no sockets and loads no certificates. It does not log either, because logging
//! is set up from its result. Whatever should be logged is returned as a [`Notice`].

mod command;
mod discovery;
mod error;
mod flag;
mod host;
mod log;
mod node;
mod origin;
mod parse;
mod raw;
mod resolve;
mod rules;
mod settings;
mod source;
mod syntax;
mod table;
#[cfg(test)]
mod tests;
mod traces;
mod types;
mod url;
mod value;
mod variables;

pub use self::command::Command;
pub use self::discovery::{Discovery, InitialCluster, Password, Srv, V3Discovery, parse_members};
pub use self::error::Notice;
pub use self::flag::Flag;
pub use self::log::{LogConfig, LogFormat, LogLevel, LogOutput, LogRotation};
pub use self::node::{Credentials, GossipConfig, Role, as_url};
pub use self::origin::Origin;
pub use self::parse::{parse, parse_embedded};
pub use self::syntax::parse_duration;
pub use self::table::TOPICS;
pub use self::traces::TraceConfig;
pub use self::types::{AutoCompaction, ClusterState, Config, TlsConfig};
pub use self::url::{Address, Url};
