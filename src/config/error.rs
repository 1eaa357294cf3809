//! The errors and notices about a configuration. Each is one line for the operator.

use std::path::PathBuf;
use std::{fmt, io};

use super::origin::Origin;

/// A mistake in the configuration that prevents the member from starting.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("unknown flag {flag}{}", Hint(.nearest))]
    UnknownFlag { flag: String, nearest: Option<String> },
    #[error("{0} needs a value")]
    MissingValue(Origin),
    /// The argument is named by its position, because its text may be a secret.
    #[error("argument {0} is not UTF-8")]
    NotUnicode(usize),
    #[error("`{0}` is not part of Chainfire; run that proxy from etcd's own binary")]
    Proxy(String),
    #[error(
        "unexpected argument {0:?}: only flags are taken, and a boolean is set as --flag=false"
    )]
    Positional(String),
    #[error("invalid value {text:?} for {origin}: {reason}")]
    InvalidValue { origin: Origin, text: String, reason: String },
    #[error("both --{flag} and {variable} are set; remove one")]
    SetTwice { flag: String, variable: String },
    #[error("cannot read config file {}: {source}", path.display())]
    Unreadable { path: PathBuf, source: io::Error },
    #[error("{} line {line}: {reason}", path.display())]
    Malformed { path: PathBuf, line: usize, reason: String },
    #[error("{origin} asks for {feature}, which neither Chainfire nor etcd 3.7 has")]
    Unsupported { origin: Origin, feature: &'static str },
    /// The message starts with etcd's text, which upgrade scripts look for.
    #[error(
        "invalid value {0:?} for flag -v2-deprecation: invalid value {0:?}; there is no v2 store, \
         so drop the flag"
    )]
    V2Stage(String),
    #[error("a member of a cluster with others needs a raft_addr")]
    NoPeerAddress,
    #[error("it would pass over the member's data in {}", .0.display())]
    ExistingDataIgnored(PathBuf),
    /// The value is well formed but breaks a rule, often one that involves another setting.
    #[error("{origin} {problem}")]
    Rule { origin: Origin, problem: String },
}

impl Error {
    pub(super) fn invalid(origin: &Origin, text: &str, reason: impl Into<String>) -> Self {
        Self::InvalidValue { origin: origin.clone(), text: text.to_owned(), reason: reason.into() }
    }

    /// Returns the environment variable that caused the error, if one did.
    pub(super) fn variable(&self) -> Option<&String> {
        match self {
            Self::SetTwice { variable, .. }
            | Self::InvalidValue { origin: Origin::Variable(variable), .. }
            | Self::Unsupported { origin: Origin::Variable(variable), .. }
            | Self::Rule { origin: Origin::Variable(variable), .. } => Some(variable),
            _ => None,
        }
    }

    /// Describes the error without quoting the invalid value.
    pub(super) fn reason(&self) -> String {
        match self {
            Self::InvalidValue { reason, .. } => reason.clone(),
            error => error.to_string(),
        }
    }

    /// Whether the command line could not be parsed. Such an error has its own exit status.
    pub fn is_usage(&self) -> bool {
        match self {
            Self::UnknownFlag { .. }
            | Self::MissingValue(_)
            | Self::NotUnicode(_)
            | Self::V2Stage(_) => true,
            Self::InvalidValue { origin, .. } => origin.is_flag(),
            _ => false,
        }
    }
}

/// A remark on the configuration that is logged, but does not prevent the member from starting.
///
/// A notice names a setting and never shows its value, which may be a secret.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    /// An etcd setting was given that has no effect in Chainfire. `name` is its name in etcd 3.7.
    NoEffect { origin: Origin, name: &'static str },
    /// A variable or a file key names no setting.
    Unknown { origin: Origin, nearest: Option<String> },
    /// A variable that etcd 3.7 ignores was dropped, because its value could not be used.
    Unusable { variable: String, reason: String },
    /// This variable was read. It is logged because the command line does not show it.
    UsedVariable(String),
    /// This config file was read.
    UsedFile(PathBuf),
    /// A flag or a variable was ignored because of `--config-file`.
    Overridden(Origin),
}

/// The advice that ends the message about an unknown flag.
struct Hint<'a>(&'a Option<String>);

impl fmt::Display for Hint<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(name) => write!(f, "; did you mean --{name}?"),
            None => write!(f, "; --help lists the flags"),
        }
    }
}
