//! Reads Chainfire's TOML config file. Each key stands for a flag. The flag and its variable both
//! take precedence over the key.

use std::path::Path;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::file;
use crate::config::error::{Error, Notice};
use crate::config::flag::nearest;
use crate::config::node::as_url;
use crate::config::origin::Origin;
use crate::config::settings::Settings;

/// The keys of the file, each with the flag that it stands for.
const KEYS: &[(&str, &str)] = &[
    ("node.id", "node-id"),
    ("node.name", "name"),
    ("node.role", "node-role"),
    ("node.labels", "node-labels"),
    ("storage.data_dir", "data-dir"),
    ("storage.backend", "backend"),
    ("network.api_addr", "api-addr"),
    ("network.raft_addr", "raft-addr"),
    ("network.gossip_addr", "gossip-addr"),
    ("cluster.id", "initial-cluster-token"),
    ("cluster.bootstrap", "bootstrap"),
    ("cluster.initial_members", "initial-cluster"),
    ("cluster.join", "join"),
    ("raft.role", "raft-role"),
    ("gossip.advertise_addr", "gossip-advertise-addr"),
    ("gossip.seeds", "gossip-seeds"),
    ("gossip.key_file", "gossip-key-file"),
];

pub fn read_into(path: &Path, settings: &mut Settings) -> Result<(), Error> {
    let text = file::read_text(path)?;
    let line_at =
        |offset: usize| text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1;
    let malformed =
        |offset, reason| Error::Malformed { path: path.into(), line: line_at(offset), reason };
    let root = DeTable::parse(&text).map_err(|error| {
        malformed(error.span().map_or(0, |span| span.start), error.message().to_owned())
    })?;

    // An empty file would bootstrap a cluster of one member, which is unlikely to be what the file
    // was meant to say.
    if root.get_ref().is_empty() {
        return Err(malformed(0, "it has no settings".into()));
    }
    settings.notices.push(Notice::UsedFile(path.into()));
    for (section, content) in root.get_ref() {
        let entries: Vec<_> = match content.get_ref() {
            DeValue::Table(table) => {
                let dotted =
                    |name: &Spanned<_>| format!("{}.{}", section.get_ref(), name.get_ref());
                table.iter().map(|(name, value)| (dotted(name), name.span(), value)).collect()
            }
            _ => vec![(section.get_ref().to_string(), section.span(), content)],
        };
        for (key, span, value) in entries {
            let Some(&(_, flag)) = KEYS.iter().find(|(known, _)| *known == key) else {
                return Err(malformed(span.start, unknown(&key)));
            };
            // An empty list is treated as a missing key, because an empty value can be an error for
            // the flag.
            if value.get_ref().as_array().is_some_and(|items| items.is_empty()) {
                continue;
            }
            let text = as_flag(flag, value.get_ref())
                .map_err(|reason| malformed(span.start, format!("{key} {reason}")))?;
            settings.set_if_unset(
                flag,
                &text,
                Origin::File { path: path.into(), line: line_at(span.start), key },
            )?;
        }
    }
    Ok(())
}

fn unknown(key: &str) -> String {
    let keys = || KEYS.iter().map(|(key, _)| *key);
    let name = |key: &'_ str| key.rsplit('.').next().map(str::to_owned);
    let misplaced = || keys().find(|known| name(known) == name(key)).map(str::to_owned);
    match nearest(key, keys()).or_else(misplaced) {
        Some(known) => format!("unknown key {key}; did you mean {known}?"),
        None => format!("unknown key {key}; the keys are {}", Vec::from_iter(keys()).join(", ")),
    }
}

/// Rewrites a value in command-line syntax. The error text is written to follow the key.
fn as_flag(flag: &str, value: &DeValue) -> Result<String, String> {
    let items: Result<Vec<_>, _> = match (flag, value) {
        ("node-role", role) => return Ok(scalar(role)?.replace('_', "-")),
        ("initial-cluster", DeValue::Array(members)) => {
            members.iter().map(|item| member(item.get_ref())).collect()
        }
        ("join" | "gossip-seeds", DeValue::Array(items)) => {
            items.iter().map(|item| scalar(item.get_ref())).collect()
        }
        ("node-labels", DeValue::Table(labels)) => labels
            .iter()
            .map(|(name, value)| Ok(format!("{}={}", name.get_ref(), scalar(value.get_ref())?)))
            .collect(),
        (_, value) => return scalar(value),
    };
    let items = items?;
    match items.iter().find(|item| item.contains(',')) {
        Some(item) => Err(format!("cannot have a comma within an item, as in {item:?}")),
        None => Ok(items.join(",")),
    }
}

fn member(value: &DeValue) -> Result<String, String> {
    let fields = value.as_table().filter(|fields| fields.len() == 2);
    let field = |name| fields?.get(name).map(|value| scalar(value.get_ref()));
    match (field("id"), field("raft_addr")) {
        (Some(id), Some(address)) => Ok(format!("{}={}", id?, as_url(&address?))),
        _ => Err(r#"must list each member as { id = 1, raft_addr = "10.0.0.1:2380" }"#.into()),
    }
}

fn scalar(value: &DeValue) -> Result<String, String> {
    match value {
        DeValue::String(text) => Ok(text.to_string()),
        DeValue::Integer(number) => Ok(number.to_string()),
        DeValue::Boolean(is_on) => Ok(is_on.to_string()),
        other => Err(format!("cannot take a value of the type {}", other.type_str())),
    }
}
