//! `chainfire tso` allocates timestamps and ids.

use chainfire_client::Client;
use clap::Subcommand;

use super::error::ToolResult;
use super::output::{Table, row};
use crate::services::tso::LOGICAL_BITS;

#[derive(Subcommand)]
pub enum Action {
    /// Allocate some timestamps, and print the first
    Timestamp {
        #[arg(default_value = "1")]
        count: u32,
    },
    /// Allocate some ids, and print the first
    Id {
        #[arg(default_value = "1")]
        count: u32,
    },
}

/// Runs the subcommand. The numbers are strings in JSON, because many JSON readers round large
/// numbers.
pub async fn run(client: Client, action: Action) -> ToolResult<Table> {
    Ok(match action {
        Action::Timestamp { count } => {
            let range = client.timestamps(count).await?;
            let time = jiff::Timestamp::from_millisecond((range.start >> LOGICAL_BITS) as i64).ok();
            let time = time.map(|time| time.to_string());
            Table::new(
                ["first", "count", "time"],
                [row![range.start.to_string(), range.end - range.start, time]],
            )
        }
        Action::Id { count } => {
            let range = client.alloc_ids(count).await?;
            Table::new(["first", "count"], [row![range.start.to_string(), range.end - range.start]])
        }
    })
}
