//! Prints results as tables for people, or as JSON for programs.

use std::io::{self, Write};

use chainfire_client::Feed;
use chainfire_proto::internal::FILE_DESCRIPTOR_SET;
use clap::ValueEnum;
use futures_util::TryStreamExt;
use prost::Message;
use prost_reflect::{DescriptorPool, DynamicMessage, MessageDescriptor, SerializeOptions};
use serde_json::Value;

use super::error::ToolResult;
use crate::cli::logging::one_line;
pub use crate::history::text;

/// The greatest width of a column. A longer cell shifts the rest of its own row, and no other row.
const MAX_COLUMN_WIDTH: usize = 60;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Format {
    Table,
    Json,
}

/// A table of results. In JSON it is a list of objects whose keys are the titles. The default table
/// prints nothing.
#[derive(Default)]
pub struct Table {
    titles: Vec<&'static str>,
    rows: Vec<Vec<Value>>,
}

/// Builds a row from any values that can be serialized as JSON.
macro_rules! row {
    ($($cell:expr),+ $(,)?) => { [$(serde_json::json!($cell)),+] };
}
pub(super) use row;

impl Table {
    pub fn new<const N: usize>(
        titles: [&'static str; N],
        rows: impl IntoIterator<Item = [Value; N]>,
    ) -> Self {
        Self { titles: titles.into(), rows: rows.into_iter().map(Vec::from).collect() }
    }

    pub fn with_column(mut self, title: &'static str, cells: impl Iterator<Item = Value>) -> Self {
        self.titles.push(title);
        self.rows.iter_mut().zip(cells).for_each(|(row, cell)| row.push(cell));
        self
    }

    pub fn render(self, format: Format) -> String {
        if self.titles.is_empty() {
            return String::new();
        }
        if format == Format::Json {
            return format!("{}\n", Value::from_iter(self.objects()));
        }
        let titles = self.titles.iter().map(|title| title.to_uppercase().replace('_', " "));
        let mut lines = vec![Vec::from_iter(titles)];
        lines.extend(self.rows.iter().map(|row| Vec::from_iter(row.iter().map(cell))));
        let width = |column: usize| {
            lines.iter().map(|line| line[column].chars().count().min(MAX_COLUMN_WIDTH)).max()
        };
        let widths = Vec::from_iter((0..self.titles.len()).filter_map(width));
        let aligned = |line: &Vec<String>| {
            let cells = line.iter().zip(&widths).map(|(cell, &width)| format!("{cell:width$}  "));
            format!("{}\n", String::from_iter(cells).trim_end())
        };
        lines.iter().map(aligned).collect()
    }

    fn objects(&self) -> impl Iterator<Item = Value> {
        self.rows.iter().map(|row| self.titles.iter().copied().zip(row.iter().cloned()).collect())
    }
}

/// Prints each event on a line as it arrives, until the feed fails or stdout is closed.
pub async fn follow<E>(
    mut feed: Feed<E>,
    format: Format,
    describe: fn(i64, Vec<E>) -> Table,
) -> ToolResult<Table> {
    while let Some(changes) = feed.try_next().await? {
        let table = describe(changes.cursor, changes.events);
        let lines: Vec<String> = match format {
            Format::Json => table.objects().map(|object| object.to_string()).collect(),
            Format::Table => table
                .rows
                .iter()
                .map(|row| Vec::from_iter(row.iter().map(cell)).join("  "))
                .collect(),
        };
        match lines.iter().try_for_each(|line| writeln!(io::stdout(), "{line}")) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => break,
            outcome => outcome?,
        }
    }
    Ok(Table::default())
}

pub fn descriptor(name: &str) -> MessageDescriptor {
    let pool = DescriptorPool::decode(FILE_DESCRIPTOR_SET).ok();
    pool.and_then(|pool| pool.get_message_by_name(name)).expect("it is compiled in")
}

/// Encodes a message in protobuf's JSON form, with the same field names as the gateway.
pub fn to_json(descriptor: &MessageDescriptor, message: &impl Message) -> io::Result<String> {
    let message = DynamicMessage::decode(descriptor.clone(), &message.encode_to_vec()[..])?;
    let (options, mut json) = (SerializeOptions::new().use_proto_field_name(true), Vec::new());
    message.serialize_with_options(&mut serde_json::Serializer::new(&mut json), &options)?;
    String::from_utf8(json).map_err(io::Error::other)
}

fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => one_line(text),
        Value::Array(items) => Vec::from_iter(items.iter().map(cell)).join(","),
        other => other.to_string(),
    }
}
