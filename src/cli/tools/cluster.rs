//! `chainfire workers` lists the recorded workers, and `chainfire leader-lease` shows or sets the
//! leader lease.

use chainfire_client::Client;
use clap::ValueEnum;
use serde_json::{Value, json};

use super::error::ToolResult;
use super::output::{Format, Table, row, text};
use crate::gossip::{WORKERS_PREFIX, WorkerRecord};
use crate::server::LEADER_LEASE_KEY;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Switch {
    On,
    Off,
}

pub async fn workers(client: Client, format: Format) -> ToolResult<String> {
    let keys = client.get_prefix(WORKERS_PREFIX).await?;
    let workers = keys.iter().filter_map(|kv| {
        Some((
            text(&kv.key[WORKERS_PREFIX.len()..]),
            serde_json::from_slice::<WorkerRecord>(&kv.value).ok()?,
        ))
    });
    if format == Format::Json {
        return Ok(format!(
            "{}\n",
            Value::from_iter(workers.map(|(id, record)| (id, json!(record))))
        ));
    }
    let rows = workers.map(|(id, WorkerRecord { state, name, address, labels })| {
        let labels = Vec::from_iter(labels.iter().map(|(name, value)| format!("{name}={value}")));
        row![id, name, state, address, labels]
    });
    Ok(Table::new(["id", "name", "state", "address", "labels"], rows).render(format))
}

pub async fn leader_lease(
    client: Client,
    turn: Option<Switch>,
    format: Format,
) -> ToolResult<String> {
    if let Some(turn) = turn {
        client.set_leader_lease(turn == Switch::On).await?;
    }
    let is_on = client.get(LEADER_LEASE_KEY).await?.is_some();
    Ok(match format {
        Format::Json => format!("{}\n", json!({ "enabled": is_on })),
        Format::Table => format!("The leader lease is {}.\n", if is_on { "on" } else { "off" }),
    })
}
