//! The result of parsing a command line.

use super::error::Notice;
use super::types::Config;

/// The action that a command line asks for.
#[derive(Debug)]
pub enum Command {
    Help,
    Version,
    Serve { config: Box<Config>, notices: Vec<Notice> },
}
