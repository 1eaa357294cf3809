//! The description of one flag, which is a row in the table of flags.

use super::raw::RawConfig;
use super::value::{Field, Kind};

/// A group of flags that `--help` shows under one title.
pub struct Topic {
    pub title: &'static str,
    pub flags: &'static [Flag],
}

/// One flag, which can also be given as an environment variable or as a key of the config file.
pub struct Flag {
    pub name: &'static str,
    /// The default value, in command-line syntax. It is empty if there is no default, or if the
    /// default depends on other flags.
    pub default: &'static str,
    pub help: &'static str,
    pub(super) kind: Kind,
    pub(super) effect: Effect,
    /// The names that the flag had in etcd 3.5 and 3.6.
    pub(super) aliases: &'static [&'static str],
    /// The flag's dotted path in the YAML config file, if that differs from its name.
    pub(super) file_key: Option<&'static str>,
}

/// A function that selects the field in which a flag's value is stored.
pub(super) type FieldSelector = fn(&mut RawConfig) -> &mut dyn Field;

/// What is done with a flag's value.
#[derive(Clone, Copy)]
pub(super) enum Effect {
    /// The value is stored in a field.
    Store(FieldSelector),
    /// The flag has no field. The code that it affects looks it up by name.
    LookUp,
    /// The value is checked, mentioned in the log, and otherwise ignored.
    Ignored,
    /// Any value but the default is refused. It asks for the named feature, and running without
    /// that feature would do harm.
    Refused(&'static str),
}

impl Flag {
    pub(super) const fn new(
        name: &'static str,
        kind: Kind,
        default: &'static str,
        effect: Effect,
        help: &'static str,
    ) -> Self {
        Self { name, default, help, kind, effect, aliases: &[], file_key: None }
    }

    pub(super) const fn formerly(self, aliases: &'static [&'static str]) -> Self {
        Self { aliases, ..self }
    }

    pub(super) const fn in_file(self, key: &'static str) -> Self {
        Self { file_key: Some(key), ..self }
    }

    /// Returns the text that stands for the value in `--help`, or `None` if the flag takes no
    /// value.
    pub fn placeholder(&self) -> Option<String> {
        self.kind.placeholder()
    }

    /// Whether the flag is accepted and changes nothing.
    pub fn is_ignored(&self) -> bool {
        matches!(self.effect, Effect::Ignored)
    }

    /// Whether the flag is refused unless it has its default.
    pub fn is_refused(&self) -> bool {
        matches!(self.effect, Effect::Refused(_))
    }
}

/// Returns the candidate that `typo` most likely stands for, if any is close enough.
pub(super) fn nearest<S: AsRef<str>>(
    typo: &str,
    candidates: impl Iterator<Item = S>,
) -> Option<String> {
    let typo = typo.to_lowercase();
    let max_distance = typo.len().div_ceil(4).min(4);
    let distance = |name: &S| strsim::osa_distance(&typo, &name.as_ref().to_lowercase());
    candidates
        .min_by_key(distance)
        .filter(|name| distance(name) <= max_distance)
        .map(|name| name.as_ref().to_owned())
}
