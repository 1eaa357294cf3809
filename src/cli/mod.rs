//! The `chainfire` program. It either runs a subcommand or starts a node.
//!
//! Whatever error stops the program is reported in a last line on stderr. As with etcd, the exit
//! status is 2 for a command line that cannot be parsed, and 1 for any other failure.
//!
//! The log subscriber, the signal handlers and the panic hook are installed only here, so a program
//! that embeds a node keeps its own.

mod console;
mod help;
mod logging;
mod notices;
mod run;
mod systemd;
mod tools;
mod traces;

use std::env;
use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::process::ExitCode;

use tracing::error;

use self::console::{fail, print};
use crate::config::{self, Command, Config, LogOutput, Notice};

const USAGE_ERROR: u8 = 2;

/// Runs the `chainfire` program with the process's arguments and environment, and returns its exit
/// status.
pub fn main() -> ExitCode {
    match env::args_os().nth(1) {
        Some(word) if tools::exists(&word) => return tools::main(),
        Some(word) if word == "help" => return help(env::args_os().nth(2)),
        _ => {}
    }
    match config::parse(env::args_os().skip(1), env::vars_os()) {
        Ok(Command::Help) => print(&help::text()),
        Ok(Command::Version) => print(&version()),
        Ok(Command::Serve { config, notices }) => serve(*config, &notices),
        Err(error) if error.is_usage() => fail(error, USAGE_ERROR.into()),
        Err(error) => fail(error, ExitCode::FAILURE),
    }
}

fn help(word: Option<OsString>) -> ExitCode {
    let Some(word) = word else { return print(&help::text()) };
    match help::about(&word.to_string_lossy()) {
        Some(text) => print(&text),
        None => fail(format!("no command or flag is about {word:?}"), ExitCode::FAILURE),
    }
}

fn serve(config: Config, notices: &[Notice]) -> ExitCode {
    // The exporter lives until the member has stopped, and then sends the last spans.
    let _exporter = match init_telemetry(&config) {
        Ok(exporter) => exporter,
        Err(error) => return fail(error, ExitCode::FAILURE),
    };
    abort_on_panic();
    notices.iter().for_each(notices::log);

    let is_stream = |output| matches!(output, &LogOutput::Stderr | &LogOutput::Stdout);
    let logs_to_stream = config.log.outputs.iter().any(is_stream);
    match run::run(config) {
        Ok(()) => ExitCode::SUCCESS,
        Err(cause) => {
            // Start scripts wait for a fatal line in the log, and some then remove the member's
            // data. So no fatal line is logged for a start that a signal interrupted. None is
            // logged to a terminal either, which would show the cause twice.
            let is_on_terminal = logs_to_stream && io::stderr().is_terminal();
            if !cause.is::<run::Interrupted>() && !is_on_terminal {
                error!(target: logging::FATAL, error = %cause, "stopped");
            }
            fail(cause, ExitCode::FAILURE)
        }
    }
}

/// Sets up logging and, if it is enabled, the export of traces.
fn init_telemetry(config: &Config) -> io::Result<Option<traces::Exporter>> {
    let (spans, exporter) = config.traces.as_ref().map(traces::start).transpose()?.unzip();
    logging::init(&config.log, spans)?;
    Ok(exporter)
}

/// Makes any panic abort the process, except one that the backend reports as damage. A member that
/// has lost a thread or a task to a bug could serve wrong responses, or none.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !crate::storage::backend::is_guarding() {
            report(panic);
            std::process::abort();
        }
    }));
}

/// Returns the text of `--version`. Tools read its first line to find out what the server supports.
fn version() -> String {
    format!(
        "etcd Version: {}\nChainfire Version: {}\nOS/Arch: {}/{}\n",
        crate::version::ETCD,
        env!("CARGO_PKG_VERSION"),
        env::consts::OS,
        env::consts::ARCH,
    )
}
