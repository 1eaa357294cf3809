//! Reads the environment variables.
//!
//! Every flag has a `CHAINFIRE_*` variable, which is ignored if the flag is given too. The flags
//! that [`variables`](crate::config::variables) lists also have an `ETCD_*` variable. As in etcd,
//! giving both that variable and its flag is an error.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;

use crate::config::error::{Error, Notice};
use crate::config::flag::{Flag, nearest};
use crate::config::origin::Origin;
use crate::config::settings::Settings;
use crate::config::table;
use crate::config::variables::{Handling, PREFIX, handling, suffix};

const OWN_PREFIX: &str = "CHAINFIRE_";
const CONFIG_FILE: [&str; 2] = ["ETCD_CONFIG_FILE", "CHAINFIRE_CONFIG_FILE"];
/// The variables that etcd recognizes although they stand for no flag.
const IGNORED: &[&str] = &["ETCD_UNSUPPORTED_ARCH", "ETCD_VERIFY", "ETCD_VERSION"];

/// The variables that have either prefix. An empty variable counts as unset.
pub struct Environment(BTreeMap<String, OsString>);

impl Environment {
    pub fn new(variables: impl IntoIterator<Item = (OsString, OsString)>) -> Self {
        let ours = variables
            .into_iter()
            .map(|(name, value)| (name.to_string_lossy().into_owned(), value))
            .filter(|(name, value)| {
                (name.starts_with(PREFIX) || name.starts_with(OWN_PREFIX)) && !value.is_empty()
            });
        Self(ours.collect())
    }

    pub fn config_file(&self) -> Option<&Path> {
        CONFIG_FILE.iter().find_map(|name| self.0.get(*name)).map(Path::new)
    }

    /// Returns the variables that a config file overrides.
    pub fn origins(&self) -> impl Iterator<Item = Origin> {
        let names = self
            .0
            .keys()
            .filter(|name| !CONFIG_FILE.contains(&name.as_str()) && flag_of(name).is_some());
        names.cloned().map(Origin::Variable)
    }

    /// Adds the variables to the flags that are already in `settings`.
    pub fn read_into(&self, settings: &mut Settings) -> Result<(), Error> {
        let (own, of_etcd): (Vec<_>, _) =
            self.0.iter().partition(|(name, _)| name.starts_with(OWN_PREFIX));
        for (name, value) in of_etcd.into_iter().chain(own) {
            let origin = Origin::Variable(name.clone());
            // A flag or an `ETCD_*` variable takes precedence. An unknown name gets no warning,
            // because Kubernetes sets `CHAINFIRE_*` variables for any service named `chainfire`.
            if name.starts_with(OWN_PREFIX)
                && flag_of(name).is_none_or(|flag| settings.get(flag.name).is_some())
            {
                continue;
            }
            if let Some(name) = IGNORED.iter().find(|ignored| *ignored == name) {
                settings.notices.push(Notice::NoEffect { origin, name });
                continue;
            }
            let Some(flag) = flag_of(name) else {
                let nearest = nearest(name, variables().map(|(variable, _)| variable));
                settings.notices.push(Notice::Unknown { origin, nearest });
                continue;
            };
            if let Origin::Flag(flag) =
                settings.get(flag.name).map_or(&origin, |other| &other.origin)
            {
                return Err(Error::SetTwice { flag: flag.clone(), variable: name.clone() });
            }
            let Some(text) = value.to_str() else {
                return Err(Error::Rule { origin, problem: "is not UTF-8".into() });
            };
            settings.set(flag, text, origin)?;
            settings.notices.push(Notice::UsedVariable(name.clone()));
        }
        Ok(())
    }
}

fn flag_of(name: &str) -> Option<&'static Flag> {
    match name.strip_prefix(OWN_PREFIX) {
        Some(rest) => table::spellings()
            .find(|(spelling, _)| *spelling != "version" && suffix(spelling) == rest)
            .map(|(_, flag)| flag),
        None => variables().find_map(|(variable, flag)| (variable == name).then_some(flag)),
    }
}

/// Returns the `ETCD_*` variables that are read, each with its flag.
fn variables() -> impl Iterator<Item = (String, &'static Flag)> {
    table::spellings()
        .filter(|(spelling, flag)| handling(spelling, flag) != Handling::Unknown)
        .map(|(spelling, flag)| (format!("{PREFIX}{}", suffix(spelling)), flag))
}
