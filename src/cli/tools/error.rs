//! The result of a subcommand.

/// A result whose error is only ever printed.
pub type ToolResult<T> = Result<T, Box<dyn std::error::Error>>;
