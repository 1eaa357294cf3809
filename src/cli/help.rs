//! The text of `--help`, which is generated from the table of flags.

use super::tools;
use crate::config::{Flag, TOPICS};

const WIDTH: usize = 88;

const INTRODUCTION: &str = "\
Chainfire, a replicated key-value store that stands wherever etcd v3 stands.

Usage: chainfire [flags]           run a member or a worker
       chainfire COMMAND [--help]  do one of the jobs below
       chainfire help WORD         show the flags about something, such as backup or tls
";

const CONVENTIONS: &str = "
With no flags, it serves http://localhost:2379 from ./default.etcd.
Each flag is also a variable: --data-dir is CHAINFIRE_DATA_DIR.
etcd's ETCD_* variables work too.
To turn a switch off, write it as in --pre-vote=false.
";

pub fn text() -> String {
    let (mut text, summaries) = (INTRODUCTION.to_owned(), tools::summaries());
    for (title, names) in tools::GROUPS {
        text += &format!("\n{title}:\n");
        for (name, summary) in summaries.iter().filter(|(name, _)| names.contains(&&**name)) {
            text += &format!("  {name:14}{summary}\n");
        }
    }
    text += CONVENTIONS;
    text += &flags(|_, _| true);
    text += "\nAccepted for compatibility with etcd, with no effect:\n";
    text += &names(Flag::is_ignored);
    text += "\nGone from etcd with its v2 API, and refused unless left at the default:\n";
    text += &names(Flag::is_refused);
    text
}

/// Describes the commands and flags whose name, help or topic contains `word`. It returns `None` if
/// there are none.
pub fn about(word: &str) -> Option<String> {
    let word = word.trim_start_matches('-').to_lowercase();
    let has_word = |text: &str| text.to_lowercase().contains(&word);
    let tools = tools::summaries()
        .into_iter()
        .filter(|(name, summary)| has_word(name) || has_word(summary));
    let mut text = String::from_iter(
        tools.map(|(name, summary)| format!("chainfire {name}\n      {summary}\n")),
    );
    text += &flags(|title, flag| [title, flag.name, flag.help].into_iter().any(has_word));
    Some(text.trim_start().to_owned()).filter(|text| !text.is_empty())
}

/// Describes the chosen flags that have an effect, under the titles of their topics.
fn flags(chosen: impl Fn(&str, &Flag) -> bool) -> String {
    let mut text = String::new();
    for topic in TOPICS {
        let live = topic.flags.iter().filter(|flag| !flag.is_ignored() && !flag.is_refused());
        let entries: String = live.filter(|flag| chosen(topic.title, flag)).map(entry).collect();
        if !entries.is_empty() {
            text += &format!("\n{}:\n{entries}", topic.title);
        }
    }
    text
}

fn entry(flag: &Flag) -> String {
    let value = flag.placeholder().map(|value| format!(" {value}")).unwrap_or_default();
    let default = match flag.default {
        "" | "false" => String::new(),
        default => format!("  (default: {default})"),
    };
    format!("  --{}{value}{default}\n      {}\n", flag.name, flag.help)
}

/// Lists the names of the chosen flags, wrapped to [`WIDTH`].
fn names(chosen: fn(&Flag) -> bool) -> String {
    let mut text = String::new();
    let mut line = String::new();
    for flag in TOPICS.iter().flat_map(|topic| topic.flags).filter(|flag| chosen(flag)) {
        let word = format!("  --{}", flag.name);
        if line.len() + word.len() > WIDTH {
            text += &format!("{line}\n");
            line.clear();
        }
        line += &word;
    }
    format!("{text}{line}\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_flag_is_shown_within_the_width() {
        let text = text();
        assert!(text.contains("\nMember:\n  --name TEXT  (default: default)\n      What this"));
        for flag in TOPICS.iter().flat_map(|topic| topic.flags) {
            let name = format!("--{}", flag.name);
            assert!(text.split_whitespace().any(|word| word == name), "{name}");
        }
        for (name, _) in tools::summaries() {
            assert!(text.contains(&format!("\n  {name} ")), "{name}");
        }
        assert_eq!(text.lines().find(|line| line.len() > WIDTH), None);
    }

    #[test]
    fn a_word_finds_its_flags_and_no_others() {
        let found = about("Backup").unwrap();
        assert!(found.contains("--backup-keep") && found.contains("chainfire status"), "{found}");
        assert!(!found.contains("--data-dir") && about("no such word").is_none());
    }
}
