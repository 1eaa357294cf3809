//! The discovery settings, by which a member without data finds the other members of its cluster.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use super::url::Url;
use super::value::{Field, Value, fields};

/// The peer URLs of each initial member, sorted, by member name.
pub type InitialCluster = BTreeMap<String, Vec<Url>>;

/// A way to find the initial members when `--initial-cluster` does not list them.
#[derive(Clone, Debug, PartialEq)]
pub enum Discovery {
    Srv(Srv),
    V3(Box<V3Discovery>),
}

/// The DNS SRV records that list the members.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Srv {
    pub domain: String,
    /// The suffix of the SRV service name. It may be empty.
    pub suffix: String,
}

/// The settings of etcd's v3 discovery, in which the initial members register with another cluster.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct V3Discovery {
    /// The client URLs of the discovery cluster. There is at least one.
    pub endpoints: Vec<Url>,
    pub token: String,
    pub dial_timeout: Duration,
    pub request_timeout: Duration,
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub ca: Option<PathBuf>,
    pub skip_verify: bool,
    pub user: String,
    pub password: Password,
}

/// A password, which `Debug` does not show.
#[derive(Clone, Default, PartialEq)]
pub struct Password(pub String);

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(..)")
    }
}

fields! {
    Password: Text(text) => Password(text);
}

/// Parses `name=URL` pairs. The error text is written to follow the name of the flag.
pub fn parse_members(text: &str) -> Result<InitialCluster, String> {
    let mut members = InitialCluster::new();
    for pair in text.split(',').filter(|pair| !pair.is_empty()) {
        let Some((name, url)) = pair.split_once('=') else {
            return Err(format!("has {pair:?} where name=URL belongs"));
        };
        let url = url.parse().map_err(|error| format!("is invalid: {error}"))?;
        members.entry(name.to_owned()).or_default().push(url);
    }
    members.values_mut().for_each(|urls| urls.sort());
    Ok(members)
}
