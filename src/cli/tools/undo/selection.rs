//! The keys that an undo may touch.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use clap::Args;

use crate::cli::tools::error::ToolResult;
use crate::store::RESERVED_PREFIX;

#[derive(Args)]
pub struct SelectionArgs {
    /// Put back the keys that begin with this. It can be repeated
    #[arg(long, required = true)]
    prefix: Vec<OsString>,
    /// Only those that match a pattern, in which * is any text, and a final / takes all that is
    /// below. It can be repeated
    #[arg(long = "match", value_name = "GLOB")]
    patterns: Vec<OsString>,
}

pub struct Selection {
    /// In order. None begins with another.
    pub prefixes: Vec<Vec<u8>>,
    patterns: Vec<Vec<u8>>,
}

impl Selection {
    pub fn new(SelectionArgs { prefix, patterns }: SelectionArgs) -> ToolResult<Self> {
        let mut prefixes = Vec::from_iter(prefix.into_iter().map(OsString::into_vec));
        if prefixes.iter().any(|prefix| is_reserved(prefix)) {
            return Err(format!("the keys under {RESERVED_PREFIX} are reserved for the server, and cannot be put back").into());
        }
        prefixes.sort();
        prefixes.dedup_by(|later, earlier| later.starts_with(earlier));
        let complete = |mut pattern: Vec<u8>| {
            pattern.extend(pattern.ends_with(b"/").then_some(b'*'));
            pattern
        };
        Ok(Self {
            prefixes,
            patterns: patterns.into_iter().map(OsString::into_vec).map(complete).collect(),
        })
    }

    /// Whether a key under one of the prefixes is meant.
    pub fn includes(&self, key: &[u8]) -> bool {
        !is_reserved(key)
            && (self.patterns.is_empty() || self.patterns.iter().any(|it| matches(it, key)))
    }
}

fn is_reserved(key: &[u8]) -> bool {
    key.starts_with(RESERVED_PREFIX.as_bytes())
}

/// Keys are bytes, which the libraries for patterns do not take.
fn matches(pattern: &[u8], key: &[u8]) -> bool {
    let mut pieces = pattern.split(|&byte| byte == b'*');
    let Some(mut rest) = key.strip_prefix(pieces.next().unwrap_or_default()) else { return false };
    let Some(last) = pieces.next_back() else { return rest.is_empty() };
    for piece in pieces.filter(|piece| !piece.is_empty()) {
        let Some(at) = rest.windows(piece.len()).position(|window| window == piece) else {
            return false;
        };
        rest = &rest[at + piece.len()..];
    }
    rest.ends_with(last)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_takes_a_kubernetes_namespace_and_nothing_beside_it() {
        let patterns =
            ["/registry/*/shop/", "/registry/namespaces/shop"].map(OsString::from).into();
        let selection = Selection::new(SelectionArgs {
            prefix: vec!["/".into(), "/registry/".into()],
            patterns,
        })
        .unwrap();
        assert_eq!(selection.prefixes, [b"/"]);
        for (key, is_included) in [
            ("/registry/pods/shop/web", true),
            ("/registry/services/specs/shop/web", true),
            ("/registry/namespaces/shop", true),
            ("/registry/namespaces/shop2", false),
            ("/registry/pods/shop2/web", false),
            ("/registry/pods/other/shop", false),
            ("/registry/shop/", false),
        ] {
            assert_eq!(selection.includes(key.as_bytes()), is_included, "{key}");
        }
    }
}
