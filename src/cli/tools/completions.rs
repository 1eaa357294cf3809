//! `chainfire completions` prints a shell's script for completing subcommands and flags.

use clap::{Arg, ArgAction, Command};
use clap_complete::Shell;

use crate::config::TOPICS;

/// Returns the script that completes `subcommands` and the server's flags.
pub fn script(subcommands: Command, shell: Shell) -> String {
    let flags = TOPICS.iter().flat_map(|topic| topic.flags);
    let flags = flags
        .filter(|flag| !flag.is_ignored() && !flag.is_refused() && flag.name != "help")
        .map(|flag| {
            let action =
                if flag.placeholder().is_some() { ArgAction::Set } else { ArgAction::SetTrue };
            Arg::new(flag.name).long(flag.name).help(flag.help).action(action)
        });
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut subcommands.args(flags), "chainfire", &mut script);
    String::from_utf8_lossy(&script).into_owned()
}
