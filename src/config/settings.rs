//! The settings that the operator gave, from whichever source.

use super::error::{Error, Notice};
use super::flag::{Flag, nearest};
use super::origin::Origin;
use super::table::{self, GATES};
use super::value::Value;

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
pub struct Settings {
    entries: Vec<Setting>,
    pub notices: Vec<Notice>,
}

impl Settings {
    pub fn iter(&self) -> impl Iterator<Item = &Setting> {
        self.entries.iter()
    }

    pub fn get(&self, name: &str) -> Option<&Setting> {
        self.iter().find(|setting| setting.flag.name == name)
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
    pub fn rule_error(&self, name: &str, problem: impl Into<String>) -> Error {
        Error::Rule { origin: self.origin(name), problem: problem.into() }
    }

    /// Sets a flag to this value, unless it is already set. The value is checked either way.
    pub fn set_if_unset(&mut self, name: &str, text: &str, origin: Origin) -> Result<(), Error> {
        let flag = table::find(name).expect("it is a name from the table");
        match self.get(flag.name) {
            Some(_) => flag
                .kind
                .parse(text)
                .map(drop)
                .map_err(|reason| Error::invalid(&origin, text, reason)),
            None => self.set(flag, text, origin),
        }
    }

    pub fn set(&mut self, flag: &'static Flag, text: &str, origin: Origin) -> Result<(), Error> {
        let value =
            flag.kind.parse(text).map_err(|reason| Error::invalid(&origin, text, reason))?;
        if let ("feature-gates", Value::List(gates)) = (flag.name, &value) {
            gates.iter().try_for_each(|gate| self.set_gate(gate, &origin))?;
        }
        self.entries.retain(|earlier| earlier.flag.name != flag.name);
        self.entries.push(Setting { flag, text: text.to_owned(), value, origin });
        Ok(())
    }

    /// Stores one `Name=value` item. Each gate is a separate setting, so repeated lists add up.
    fn set_gate(&mut self, assignment: &str, list: &Origin) -> Result<(), Error> {
        let Some((name, text)) = assignment.split_once('=') else {
            return Err(Error::invalid(list, assignment, "expected Name=true or Name=false"));
        };
        let Some(gate) = GATES.iter().find(|gate| gate.name == name.trim()) else {
            let reason = match nearest(name.trim(), GATES.iter().map(|gate| gate.name)) {
                Some(gate) => format!("no such gate; did you mean {gate}?"),
                None => "no such gate".to_owned(),
            };
            return Err(Error::invalid(list, assignment, reason));
        };
        let origin = Origin::Gate { name: gate.name, list: Box::new(list.clone()) };
        self.set(gate, text.trim(), origin)
    }
}
