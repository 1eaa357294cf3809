//! Prints the program's result to stdout, or its error to stderr.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use super::logging;

/// Writes to stdout. Unlike `print!`, it does not panic when the reader has closed the pipe, as
/// `head` does.
pub fn print(text: &str) -> ExitCode {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            fail(format!("cannot write to stdout: {error}"), ExitCode::FAILURE)
        }
        _ => ExitCode::SUCCESS,
    }
}

/// Writes a remark to stderr, where it does not mix with a result that a program reads.
pub fn remark(text: &str) {
    let _ = writeln!(io::stderr(), "{text}");
}

pub fn fail(cause: impl Display, status: ExitCode) -> ExitCode {
    let line = format!("chainfire: {}\n", logging::one_line(&cause.to_string()));
    // If stderr cannot be written, only the exit status reports the failure.
    let _ = io::stderr().write_all(line.as_bytes());
    status
}
