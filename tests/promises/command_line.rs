//! Lists the subcommands, flags and variables of the binary by running it, as a user would.
//!
//! A flag's line has its default and its variable, and each value of a fixed choice has a line of
//! its own. The prose of the help is left out.

use std::io::{BufRead, BufReader};
use std::process::{Command, Output, Stdio};

use crate::Listing;

/// Ends the line of a flag that is accepted but that no help shows, such as one of etcd 3.5's.
/// Such a flag cannot be discovered, so its line is written by hand.
const HIDDEN: &str = " (hidden)";

/// Lists what `binary` offers, with those hidden flags of `listed` that it accepts.
pub fn list(binary: &str, listed: &Listing) -> Listing {
    let mut lines = Listing::new();
    list_command(binary, "chainfire", &mut lines);
    let is_hidden_flag =
        |line: &&String| line.strip_suffix(HIDDEN).is_some_and(|command| accepts(binary, command));
    lines.extend(listed.iter().filter(is_hidden_flag).cloned());
    lines.extend(variables(binary, &lines));
    lines
}

/// Runs `command`, whose first word stands for the binary, with `-h` at its end.
fn ask_for_help(binary: &str, command: &str) -> Output {
    Command::new(binary).env_clear().args(command.split(' ').skip(1)).arg("-h").output().unwrap()
}

/// Whether the flag at the end of `command` is known. Its value need not be valid.
fn accepts(binary: &str, command: &str) -> bool {
    let error = String::from_utf8(ask_for_help(binary, &format!("{command}=1")).stderr).unwrap();
    !error.contains("unknown flag") && !error.contains("unexpected argument")
}

fn list_command(binary: &str, command: &str, lines: &mut Listing) {
    let output = ask_for_help(binary, command);
    assert!(output.status.success(), "{command}: {output:?}");
    // clap puts the description of a long flag on a line of its own.
    let help = String::from_utf8(output.stdout).unwrap().replace("\n          ", "  ");
    let mut position = 0;
    for line in help.lines() {
        let (entry, indent) = (line.trim_start(), line.len() - line.trim_start().len());
        match entry.chars().next() {
            Some('a'..='z') if indent == 2 && !entry.starts_with("help ") => {
                let subcommand = format!("{command} {}", entry.split(' ').next().unwrap());
                list_command(binary, &subcommand, lines);
            }
            Some('-') if command == "chainfire" && indent == 2 => lines.extend(server_flags(entry)),
            Some('-') if command != "chainfire" => lines.extend(clap_entry(command, entry)),
            Some('<' | '[') if indent == 2 => {
                position += 1;
                lines.extend(clap_entry(&format!("{command} argument {position}"), entry));
            }
            _ => {}
        }
    }
    lines.insert(command.to_owned());
}

/// Reads `--name TEXT  (default: default)`, or a row of the flags that have no effect.
fn server_flags(entry: &str) -> Vec<String> {
    let (flags, default) = entry.split_at(entry.find("  (default: ").unwrap_or(entry.len()));
    let mut lines = Vec::new();
    for flag in flags.split("  ") {
        let (name, value) = flag.split_once(' ').unwrap_or((flag, ""));
        let placeholder = if value.is_empty() { "" } else { " <VALUE>" };
        lines.push(format!("chainfire {name}{placeholder}{}", default.replacen(' ', "", 1)));
        let choices = value.split('|').filter(|_| value.contains('|'));
        lines.extend(choices.map(|choice| format!("chainfire {name} takes {choice}")));
    }
    lines
}

/// Reads `-w, --write-out <FORMAT>  Prose [default: table] [possible values: table, json]`.
fn clap_entry(command: &str, entry: &str) -> Vec<String> {
    let (syntax, description) = entry.split_once("  ").unwrap_or((entry, ""));
    let note =
        |title: &str| Some(description.split_once(&format!("[{title}: "))?.1.split_once(']')?.0);
    // The name of a value is only help, so it may change.
    let is_in_name = |c: char| c.is_ascii_uppercase() || c == '_';
    let words = syntax.split(is_in_name).filter(|part| !part.is_empty());
    let mut line = format!("{command} {}", Vec::from_iter(words).join("VALUE"));

    let choices = note("possible values").into_iter().flat_map(|choices| choices.split(", "));
    let mut lines = Vec::from_iter(choices.map(|choice| format!("{line} takes {choice}")));
    for title in ["default", "env"] {
        line.extend(note(title).map(|text| format!(" ({title}: {})", text.trim_end_matches('='))));
    }
    lines.extend((syntax != "-h, --help").then_some(line));
    lines
}

/// Finds which variables the server knows. It sets both candidates for each of the server's flags
/// in `lines`, and starts a member with a config file, which logs each variable that it overrides.
/// The two variables that name that file are not among them.
fn variables(binary: &str, lines: &Listing) -> Vec<String> {
    let flags =
        lines.iter().filter_map(|line| line.strip_prefix("chainfire --")?.split(' ').next());
    let suffixes = flags.map(|flag| flag.to_uppercase().replace('-', "_"));
    let candidates = Listing::from_iter(
        suffixes.flat_map(|suffix| [format!("ETCD_{suffix}"), format!("CHAINFIRE_{suffix}")]),
    );

    let folder = tempfile::tempdir().unwrap();
    let config = "listen-client-urls: unix://client:0\n\
                  advertise-client-urls: unix://client:0\n\
                  listen-peer-urls: unix://peer:0\n";
    std::fs::write(folder.path().join("config.yaml"), config).unwrap();
    let mut command = Command::new(binary);
    command.current_dir(&folder).arg("--config-file=config.yaml").stderr(Stdio::piped());
    command.env_clear().envs(candidates.iter().map(|name| (name, "1")));
    let mut member = command.spawn().unwrap();
    let log = BufReader::new(member.stderr.take().unwrap()).lines().map(Result::unwrap);
    let log = String::from_iter(log.take_while(|line| !line.contains("ready to serve")));
    member.kill().unwrap();
    member.wait().unwrap();

    let words =
        Listing::from_iter(log.split(|c: char| !c.is_alphanumeric() && c != '_').map(Into::into));
    candidates.intersection(&words).map(|name| format!("variable {name}")).collect()
}
