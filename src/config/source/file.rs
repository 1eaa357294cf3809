//! Reads etcd's YAML config file. Its keys are flag names, or the nested keys that etcd uses for
//! some flags.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use super::encoding;
use super::yaml::{self, Mapping, Node, SyntaxError};
use crate::config::error::{Error, Notice};
use crate::config::flag::{Flag, nearest};
use crate::config::origin::Origin;
use crate::config::settings::Settings;
use crate::config::syntax;
use crate::config::table::{self, FILE_ONLY};
use crate::config::value::Kind;

/// The size limit of a config file. It is far above that of any real one, and keeps a wrong file,
/// such as a database, from being read into memory.
const MAX_BYTES: u64 = 1 << 20;

pub fn read(path: &Path) -> Result<Settings, Error> {
    let root = yaml::parse(&read_text(path)?).map_err(|error| malformed(path, error))?;
    let mut settings = Settings::default();
    settings.notices.push(Notice::UsedFile(path.into()));
    read_section(&root, "", path, &mut settings)?;
    Ok(settings)
}

pub fn read_text(path: &Path) -> Result<String, Error> {
    let bytes = load(path).map_err(|source| Error::Unreadable { path: path.into(), source })?;
    encoding::decode(&bytes).map_err(|error| malformed(path, error))
}

fn malformed(path: &Path, SyntaxError { line, reason }: SyntaxError) -> Error {
    Error::Malformed { path: path.into(), line, reason }
}

fn load(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_BYTES {
        return Err(io::Error::other("it is larger than 1 MiB"));
    }
    Ok(bytes)
}

/// Reads one section. `prefix` is the section's dotted path, including the final dot.
fn read_section(
    section: &Mapping,
    prefix: &str,
    path: &Path,
    settings: &mut Settings,
) -> Result<(), Error> {
    let mut entries: Vec<_> = section.iter().collect();
    entries.sort_by_key(|(_, (line, _))| *line);

    for (name, (line, node)) in entries {
        // etcd matches keys without regard to case.
        let key = format!("{prefix}{}", name.trim().to_lowercase());
        let inner = format!("{key}.");
        let flag = keys().find_map(|(known, flag)| (known == key).then_some(flag));
        let origin = Origin::File { path: path.into(), line: *line, key: key.clone() };

        if let Some(flag) = flag {
            match flag_text(flag, node) {
                Ok(Some(text)) => settings.set(flag, &text, origin)?,
                Ok(None) => {}
                Err(problem) => {
                    return Err(Error::Rule { origin, problem: problem.into() });
                }
            }
        } else if keys().any(|(known, _)| known.starts_with(&inner)) {
            match node {
                Node::Mapping(section) => read_section(section, &inner, path, settings)?,
                Node::Null => {}
                _ => {
                    let problem = "must hold indented `key: value` lines".into();
                    return Err(Error::Rule { origin, problem });
                }
            }
        } else {
            let nearest = nearest(&key, keys().map(|(known, _)| known));
            settings.notices.push(Notice::Unknown { origin, nearest });
        }
    }
    Ok(())
}

fn keys() -> impl Iterator<Item = (&'static str, &'static Flag)> {
    let nested = table::flags().filter_map(|flag| Some((flag.file_key?, flag)));
    let file_only = FILE_ONLY.iter().map(|flag| (flag.name, flag));
    table::spellings()
        .filter(|(name, _)| !matches!(*name, "config" | "config-file" | "version"))
        .chain(nested)
        .chain(file_only)
}

/// Rewrites a YAML value in command-line syntax. It returns `None` if the flag keeps its default.
fn flag_text(flag: &Flag, node: &Node) -> Result<Option<String>, &'static str> {
    let is_list = matches!(flag.kind, Kind::List | Kind::Urls);
    match node {
        Node::Null => Ok(None),
        Node::Scalar(text) if text.is_empty() && matches!(flag.kind, Kind::OneOf(_)) => Ok(None),
        Node::Scalar(text) => Ok(Some(scalar_text(flag.kind, text))),
        Node::Sequence(items) if is_list => {
            let items = items.iter().map(|item| match item {
                Node::Scalar(text) => Ok(&**text),
                _ => Err("must be a list of plain values"),
            });
            Ok(Some(items.collect::<Result<Vec<_>, _>>()?.join(",")))
        }
        Node::Sequence(_) => Err("must be a single value, not a list"),
        Node::Mapping(_) => Err("must be a value, not a section; quote it if it has braces"),
    }
}

/// Rewrites a scalar in command-line syntax. In etcd's YAML, `yes` is true, `8e9` is a whole
/// number, and a duration without a unit is in nanoseconds.
fn scalar_text(kind: Kind, text: &str) -> String {
    let whole_number = || {
        let float = || text.parse::<f64>().ok().filter(|number| number.fract() == 0.0);
        syntax::integer(text).or_else(|| float().map(|number| number as i128))
    };
    let rewritten = match (kind, text.to_ascii_lowercase().as_str()) {
        (Kind::Bool, "y" | "yes" | "on") => Some("true".to_owned()),
        (Kind::Bool, "n" | "no" | "off") => Some("false".to_owned()),
        (Kind::Int | Kind::Uint | Kind::Millis, _) => whole_number().map(|n| n.to_string()),
        (Kind::Duration, _) => whole_number().map(|nanos| format!("{nanos}ns")),
        _ => None,
    };
    rewritten.unwrap_or_else(|| text.to_owned())
}
