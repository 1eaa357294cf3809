//! `chainfire history` shows who changed a key, and when.

use std::env;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use bytes::Bytes;
use chainfire_client::Client;
use chainfire_proto::v1::{ChangesRequest, KeyChange};
use clap::Args;

use super::error::ToolResult;
use super::moment::ArchiveArgs;
use super::output::{Format, Table, row, text};
use super::remote::RemoteArgs;
use crate::cli::console::remark;
use crate::history::format_time;
use crate::store::{KeyRange, Prefix};

#[derive(Args)]
pub struct HistoryArgs {
    #[arg(id = "history_key", value_name = "KEY")]
    key: OsString,
    /// Show every key that begins with KEY
    #[arg(long)]
    prefix: bool,
    /// Leave out the changes before this revision
    #[arg(long, default_value = "1", value_parser = clap::value_parser!(i64).range(1..))]
    from_revision: i64,
    /// Show the values too
    #[arg(long)]
    values: bool,
    /// Read this archive, and contact no cluster
    #[arg(long, value_name = "URL")]
    from_archive: Option<String>,
    #[command(flatten)]
    archive: ArchiveArgs,
    #[command(flatten)]
    remote: RemoteArgs,
}

pub fn run(args: HistoryArgs) -> ToolResult<String> {
    let HistoryArgs {
        key,
        prefix,
        from_revision,
        values: with_values,
        from_archive,
        archive,
        remote,
    } = args;
    let (key, range_end) = match (Bytes::from(key.into_vec()), prefix) {
        (key, false) if key.is_empty() => return Err("the key is empty".into()),
        (key, false) => (key, Bytes::new()),
        (key, true) if key.is_empty() => ("\0".into(), "\0".into()),
        (key, true) => (key.clone(), Prefix::new(key).end),
    };
    let mut changes = match from_archive {
        Some(url) => archive.open(&url, env::temp_dir())?.history(
            KeyRange::new(&key, &range_end),
            from_revision,
            with_values,
        )?,
        None if archive.is_given() => {
            return Err("--archive-key-file and --timeline need --from-archive".into());
        }
        None => {
            let request =
                ChangesRequest { key, range_end, from_revision, with_values, cursor: None };
            remote
                .connection
                .run_on_chainfire(async |client| read_pages(&client, request.clone()).await)?
        }
    };
    changes.sort_by_key(|change| change.revision);
    Ok(table(&changes, with_values, remote.write_out).render(remote.write_out))
}

async fn read_pages(
    client: &Client,
    mut request: ChangesRequest,
) -> chainfire_client::Result<Vec<KeyChange>> {
    let mut changes = Vec::new();
    loop {
        let page = client.changes(request.clone()).await?;
        changes.extend(page.changes);
        request.cursor = page.next;
        if request.cursor.is_none() {
            if page.compact_revision > request.from_revision {
                remark(&format!(
                    "Before revision {}, the cluster has only the versions that were live then. --from-archive has more.",
                    page.compact_revision
                ));
            }
            return Ok(changes);
        }
    }
}

/// In JSON, what is unknown is null, and what the change had none of is empty.
fn table(changes: &[KeyChange], with_values: bool, format: Format) -> Table {
    let cell = |known: Option<String>| match (format, known) {
        (Format::Table, None) => Some("unknown".to_owned()),
        (Format::Table, Some(text)) if text.is_empty() => None,
        (_, known) => known,
    };
    let cells = |change: &KeyChange| {
        let author = change.author.as_ref();
        let recorded = author.filter(|author| author.time != 0);
        row![
            change.revision,
            cell(recorded.map(|author| format_time(author.time))),
            change.kind().as_str_name().to_lowercase(),
            cell(author.map(|author| author.user.clone())),
            cell(recorded.map(|author| author.client.clone())),
            text(&change.key),
        ]
    };
    let table = Table::new(
        ["revision", "time", "change", "user", "client", "key"],
        changes.iter().map(cells),
    );
    match with_values {
        true => table.with_column("value", changes.iter().map(|change| text(&change.value).into())),
        false => table,
    }
}
