//! Reads the settings that the operator gave.
//!
//! With `--config-file`, all settings come from etcd's YAML file. Otherwise they come from flags,
//! then environment variables, then Chainfire's TOML file, in that order of precedence.
//!
//! The syntax of each value is checked as it is read. Each value records its origin, so that a
//! later error can name it. Defaults and rules are left to `resolve` and `rules`.

mod args;
mod encoding;
mod environment;
mod file;
mod toml;
mod yaml;

use std::ffi::OsString;
use std::fmt;
use std::path::{Path, PathBuf};

use self::environment::Environment;
use super::flag::{Flag, nearest};
use super::table::GATES;
use super::value::Value;
use super::{Error, Notice};

/// The action that the command line asks for, before the settings are resolved.
pub enum Request {
    Help,
    Version,
    Serve(Given),
}

pub fn read(
    args: impl IntoIterator<Item = OsString>,
    environment: impl IntoIterator<Item = (OsString, OsString)>,
) -> Result<Request, Error> {
    let mut given = match args::read(args)? {
        Request::Serve(given) => given,
        other => return Ok(other),
    };
    let environment = Environment::new(environment);
    let flag = given.get("config-file").filter(|path| !path.text.is_empty());
    let path = flag.map(|path| Path::new(&path.text));
    let Some(path) = path.or(environment.config_file()) else {
        environment.read_into(&mut given)?;
        if let Some(path) = given.get("config").map(|path| PathBuf::from(&path.text))
            && !path.as_os_str().is_empty()
        {
            toml::read_into(&path, &mut given)?;
        }
        return Ok(Request::Serve(given));
    };

    let mut from_file = file::read(path)?;
    let flags = given.settings().filter(|setting| setting.flag.name != "config-file");
    let overridden = flags.map(|setting| setting.origin.clone()).chain(environment.origins());
    from_file.notices.extend(overridden.map(Notice::Overridden));
    Ok(Request::Serve(from_file))
}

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

    pub(super) fn invalid(&self, text: &str, reason: impl Into<String>) -> Error {
        Error::InvalidValue { origin: self.clone(), text: text.to_owned(), reason: reason.into() }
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

/// The value given to one flag or gate.
pub struct Setting {
    pub flag: &'static Flag,
    /// The value in command-line syntax, whatever its source.
    pub text: String,
    pub value: Value,
    pub origin: Origin,
}

impl Setting {
    pub fn is_default(&self) -> bool {
        self.value.is_empty() || self.flag.kind.parse(self.flag.default).as_ref() == Ok(&self.value)
    }
}

/// The last value that was given to each flag and feature gate, and the notices from reading them.
///
/// A flag that was not given has no entry, which distinguishes it from one that was set to its
/// default.
#[derive(Default)]
pub struct Given {
    settings: Vec<Setting>,
    pub notices: Vec<Notice>,
}

impl Given {
    pub fn settings(&self) -> impl Iterator<Item = &Setting> {
        self.settings.iter()
    }

    pub fn get(&self, name: &str) -> Option<&Setting> {
        self.settings().find(|setting| setting.flag.name == name)
    }

    /// Whether one of etcd's alpha gates is on, either by its own name or through `AllAlpha`.
    pub fn is_alpha_on(&self, gate: &str) -> bool {
        self.get(gate).or(self.get("AllAlpha")).is_some_and(|on| on.value == Value::Bool(true))
    }

    /// Returns where the flag was given. If it was not given, the flag itself is the origin.
    pub fn origin(&self, name: &str) -> Origin {
        match self.get(name) {
            Some(setting) => setting.origin.clone(),
            None => Origin::Flag(name.to_owned()),
        }
    }

    /// Returns the error for a flag that breaks a rule. `problem` is written to follow the flag's
    /// name.
    pub fn broken(&self, name: &str, problem: impl Into<String>) -> Error {
        Error::Rule { origin: self.origin(name), problem: problem.into() }
    }

    /// Sets a flag to this value, unless it is already set. The value is checked either way.
    pub fn offer(&mut self, name: &str, text: &str, origin: Origin) -> Result<(), Error> {
        let flag = Flag::find(name).expect("it is a name from the table");
        match self.get(flag.name) {
            Some(_) => {
                flag.kind.parse(text).map(drop).map_err(|reason| origin.invalid(text, reason))
            }
            None => self.set(flag, text, origin),
        }
    }

    fn set(&mut self, flag: &'static Flag, text: &str, origin: Origin) -> Result<(), Error> {
        let value = flag.kind.parse(text).map_err(|reason| origin.invalid(text, reason))?;
        if let ("feature-gates", Value::List(gates)) = (flag.name, &value) {
            gates.iter().try_for_each(|gate| self.set_gate(gate, &origin))?;
        }
        self.settings.retain(|earlier| earlier.flag.name != flag.name);
        self.settings.push(Setting { flag, text: text.to_owned(), value, origin });
        Ok(())
    }

    /// Stores one `Name=value` item. Each gate is a separate setting, so repeated lists add up.
    fn set_gate(&mut self, assignment: &str, list: &Origin) -> Result<(), Error> {
        let Some((name, text)) = assignment.split_once('=') else {
            return Err(list.invalid(assignment, "expected Name=true or Name=false"));
        };
        let Some(gate) = GATES.iter().find(|gate| gate.name == name.trim()) else {
            let reason = match nearest(name.trim(), GATES.iter().map(|gate| gate.name)) {
                Some(gate) => format!("no such gate; did you mean {gate}?"),
                None => "no such gate".to_owned(),
            };
            return Err(list.invalid(assignment, reason));
        };
        let origin = Origin::Gate { name: gate.name, list: Box::new(list.clone()) };
        self.set(gate, text.trim(), origin)
    }
}
