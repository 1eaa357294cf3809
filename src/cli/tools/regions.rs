//! `chainfire store` and `chainfire region` are clients of the placement driver.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use bytes::Bytes;
use chainfire_client::regions::{Region, Regions, Route, RouteEvent};
use clap::Subcommand;

use super::args::duration;
use super::error::ToolResult;
use super::output::{Format, Table, follow, row, text};

#[derive(Subcommand)]
pub enum StoreAction {
    /// List the stores, up or down
    List,
    /// Register a store, or move one to a new address
    Register {
        address: String,
        /// The store to move
        #[arg(long)]
        id: Option<u64>,
        /// How long the store may go without a heartbeat before it counts as down
        #[arg(long, default_value = "10s", value_parser = duration)]
        timeout: Duration,
    },
    /// Send one heartbeat for a store
    Heartbeat { id: u64 },
}

#[derive(Subcommand)]
pub enum RegionAction {
    /// List the regions, in the order of their keys
    List,
    /// Show the region that holds a key, or that has an id
    Get {
        #[arg(required_unless_present = "id", value_name = "KEY")]
        held: Option<OsString>,
        #[arg(long, conflicts_with = "held")]
        id: Option<u64>,
    },
    /// Split the region that holds a key, at that key
    Split {
        #[arg(value_name = "KEY")]
        at: OsString,
    },
    /// Give a region's keys to its neighbour
    Merge { source: u64, target: u64 },
    /// Remove a region permanently
    Remove { id: u64 },
    /// Print each change to the routes
    Watch {
        /// Begin after this cursor or revision, instead of now
        #[arg(long, default_value = "0")]
        cursor: i64,
    },
}

pub async fn store(regions: Regions, action: StoreAction) -> ToolResult<Table> {
    let stores = match action {
        StoreAction::List => regions.stores().await?,
        StoreAction::Register { address, id, timeout } => {
            vec![regions.register_store(id, &address, timeout).await?]
        }
        StoreAction::Heartbeat { id } => {
            regions.store_heartbeat(id).await?;
            vec![regions.store(id).await?]
        }
    };
    let rows = stores.into_iter().map(|store| {
        row![store.id, store.address, if store.is_up { "up" } else { "down" }, store.leaders]
    });
    Ok(Table::new(["id", "address", "state", "leaders"], rows))
}

pub async fn region(regions: Regions, action: RegionAction, format: Format) -> ToolResult<Table> {
    let by_id = async |id| -> ToolResult<Route> {
        Ok(regions.route_by_id(id).await?.ok_or(format!("there is no region {id}"))?)
    };
    let by_key = async |key: &OsString| -> ToolResult<Route> {
        Ok(regions.route(key.as_bytes()).await?.ok_or("no region holds that key")?)
    };
    let routes = match action {
        RegionAction::List => all(&regions).await?,
        RegionAction::Get { id: Some(id), .. } => vec![by_id(id).await?],
        RegionAction::Get { held, .. } => vec![by_key(&held.unwrap_or_default()).await?],
        RegionAction::Split { at } => {
            regions.split(&by_key(&at).await?.region, at.as_bytes()).await?.into()
        }
        RegionAction::Merge { source, target } => {
            vec![regions.merge(&by_id(source).await?.region, &by_id(target).await?.region).await?]
        }
        RegionAction::Remove { id } => {
            return Ok(regions
                .remove(&by_id(id).await?.region)
                .await
                .map(|()| Table::default())?);
        }
        RegionAction::Watch { cursor } => {
            return follow(regions.watch(cursor).await?, format, events).await;
        }
    };
    let rows = routes.into_iter().map(|Route { region, leader_address, .. }| {
        let [start, end] = bounds(&region);
        row![
            region.id,
            start,
            end,
            region.version,
            region.conf_version,
            region.stores,
            region.leader,
            leader_address
        ]
    });
    Ok(Table::new(
        ["id", "start", "end", "version", "conf_version", "stores", "leader", "address"],
        rows,
    ))
}

async fn all(regions: &Regions) -> ToolResult<Vec<Route>> {
    let (mut routes, mut next) = (Vec::new(), Some(Bytes::new()));
    while let Some(start) = next {
        let page = regions.list(start, 0).await?;
        routes.extend(page.routes);
        next = page.next;
    }
    Ok(routes)
}

fn events(cursor: i64, events: Vec<RouteEvent>) -> Table {
    let rows = events.into_iter().filter_map(|event| {
        let (kind, id, [start, end], address) = match event {
            RouteEvent::Routed(route) => {
                ("routed", route.region.id, bounds(&route.region), Some(route.leader_address))
            }
            RouteEvent::Removed(region) => ("removed", region.id, bounds(&region), None),
            RouteEvent::Store { id, address, .. } => ("store", id, [None, None], Some(address)),
            _ => return None,
        };
        Some(row![cursor, kind, id, start, end, address])
    });
    Table::new(["cursor", "event", "id", "start", "end", "address"], rows)
}

fn bounds(region: &Region) -> [Option<String>; 2] {
    [&region.start_key, &region.end_key].map(|key| (!key.is_empty()).then(|| text(key)))
}
