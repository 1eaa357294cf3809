//! The origin of a setting, which errors and notices name.

use std::fmt;
use std::path::PathBuf;

/// The place where a value was given, with the name that was used there.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Origin {
    Flag(String),
    Variable(String),
    File {
        path: PathBuf,
        line: usize,
        key: String,
    },
    /// One gate in a list of feature gates.
    Gate {
        name: &'static str,
        list: Box<Origin>,
    },
}

impl Origin {
    pub(super) fn is_flag(&self) -> bool {
        match self {
            Self::Gate { list, .. } => list.is_flag(),
            origin => matches!(origin, Self::Flag(_)),
        }
    }

    pub(super) fn is_file(&self) -> bool {
        matches!(self, Self::File { .. })
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Flag(name) => write!(f, "--{name}"),
            Self::Variable(name) => write!(f, "{name}"),
            Self::File { path, line, key } => write!(f, "{key} ({} line {line})", path.display()),
            Self::Gate { name, list } => write!(f, "{name} in {list}"),
        }
    }
}
