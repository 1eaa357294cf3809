//! Checks which modules of `src/` use which.
//!
//! - Each top-level module uses only those after it in [`ORDER`].
//! - The children of a folder (its files, its subfolders and its `mod.rs`) form no import circle.
//!   A name counts as coming from the file that defines it, a re-export is not an import, and test
//!   code is left out.
//! - `raft` treats entries as opaque bytes, so it knows nothing of commands, of watches, or of the
//!   store but its `Members`.
//!
//! A path in the code counts as an import, just as a `use` item does. A method call does not.

mod sources;

use std::collections::{BTreeMap, BTreeSet};

use proc_macro2::{Spacing, TokenStream, TokenTree};
use syn::visit::{self, Visit};

use self::sources::{Crate, Segments, Target, flatten, is_test_only, segments};

/// The top-level modules. Each may use only those after it.
const ORDER: &[&str] = &[
    "cli", "embed", "node", "api", "services", "archive", "etcd", "server", "audit", "history",
    "gossip", "raft", "watch", "store", "storage", "net", "log_file", "key_file", "config",
    "metrics", "clock", "ids", "halt", "progress", "version",
];

/// The top-level modules that exist only for testing, and may use any other.
const UNORDERED: &[&str] = &["simulation", "fuzz"];

/// The tests of the replica run it with the real state machine, so they may use any module.
const REPLICA_TESTS: &str = "raft/replica/tests/";

#[test]
fn the_sources_keep_to_their_layers() {
    let offences = offences(&Crate::read("src"));
    assert!(offences.is_empty(), "{} offences:\n{}", offences.len(), offences.join("\n"));
}

fn offences(krate: &Crate) -> Vec<String> {
    let mut imports = imports(krate);
    imports.retain(|import| !import.file.starts_with(REPLICA_TESTS));
    let mut offences = BTreeSet::from_iter(unlisted_modules(krate));
    offences.extend(imports.iter().filter_map(against_the_order));
    offences.extend(imports.iter().filter_map(forbidden_to_raft));
    offences.into_iter().chain(circles(krate, &imports)).collect()
}

fn unlisted_modules(krate: &Crate) -> impl Iterator<Item = String> {
    let names = krate.modules.values().filter_map(|module| top_level(&module.file));
    names
        .filter(|name| !ORDER.contains(name) && !UNORDERED.contains(name))
        .map(|name| format!("the top-level module `{name}` is missing from ORDER"))
}

fn against_the_order(import: &Import) -> Option<String> {
    let rank = |name| ORDER.iter().position(|listed| *listed == name);
    let user = top_level(import.file)?;
    let used = *import.top_levels.iter().find(|name| **name != user)?;
    let user_rank = rank(user)?;
    let is_allowed = match used {
        "simulation" => import.is_test,
        "fuzz" => false,
        _ => rank(used)? > user_rank,
    };
    (!is_allowed).then(|| format!("src/{}: `{user}` may not use `{used}`", import.file))
}

fn forbidden_to_raft(import: &Import) -> Option<String> {
    let is_from = |module| import.top_levels.contains(&module);
    let name = match &import.target {
        Target::Item(_, name) if is_from("watch") => format!("watch::{name}"),
        Target::Item(_, name) if is_from("store") && name != "Members" => format!("store::{name}"),
        Target::Other(path) if path.windows(2).any(is_command) => "internal::Command".into(),
        _ => return None,
    };
    (top_level(import.file)? == "raft")
        .then(|| format!("src/{}: `raft` may not use `{name}`", import.file))
}

/// Whether two segments name the message `Command`, or the module of its nested types.
fn is_command(pair: &[String]) -> bool {
    pair[0] == "internal" && pair[1].eq_ignore_ascii_case("command")
}

/// For each pair of a folder's children, the names that the first imports from the second.
type Graph<'a> = BTreeMap<(&'a str, &'a str), BTreeSet<&'a str>>;

/// Describes, for each folder that has a circle, every import that is part of one.
fn circles(krate: &Crate, imports: &[Import]) -> Vec<String> {
    let mut folders = BTreeMap::<String, Graph>::new();
    for import in imports.iter().filter(|import| !import.is_test && !import.is_re_export) {
        let Target::Item(module, name) = &import.target else { continue };
        let (from, to) =
            (location(krate, import.file), location(krate, &krate.modules[module].file));
        let depth = from.iter().zip(&to).take_while(|(from, to)| from == to).count();
        // `ORDER` covers the top level.
        if from != to && depth > 0 {
            let graph = folders.entry(from[..depth].join("/")).or_default();
            graph.entry((from[depth], to[depth])).or_default().insert(name);
        }
    }

    let describe = |(folder, graph): (&String, &Graph)| {
        let edges = graph.iter().filter(|((from, to), _)| reaches(graph, to, from));
        let lines = Vec::from_iter(edges.map(|((from, to), names)| {
            format!("    {from} -> {to}: {}", Vec::from_iter(names.iter().copied()).join(", "))
        }));
        (!lines.is_empty()).then(|| format!("src/{folder}: import circle\n{}", lines.join("\n")))
    };
    folders.iter().filter_map(describe).collect()
}

/// The folders above `file`, and then its own name. `a.rs` beside a folder `a/` counts as
/// `a/mod.rs`.
fn location<'a>(krate: &Crate, file: &'a str) -> Vec<&'a str> {
    let stem = file.trim_end_matches(".rs");
    let folder = format!("{stem}/");
    let has_folder = krate.modules.values().any(|module| module.file.starts_with(&folder));
    stem.split('/').chain(has_folder.then_some("mod")).collect()
}

fn reaches(graph: &Graph, start: &str, goal: &str) -> bool {
    let (mut seen, mut pending) = (BTreeSet::new(), vec![start]);
    while let Some(child) = pending.pop() {
        if seen.insert(child) {
            pending.extend(graph.keys().filter(|(from, _)| *from == child).map(|(_, to)| *to));
        }
    }
    seen.contains(goal)
}

/// The top-level module that `file` belongs to. `lib.rs` belongs to none.
fn top_level(file: &str) -> Option<&str> {
    file.split(['/', '.']).next().filter(|name| *name != "lib")
}

/// One path in the sources, resolved.
struct Import<'a> {
    file: &'a str,
    target: Target,
    /// The top-level modules that the path leads through, in order.
    top_levels: Vec<&'a str>,
    is_test: bool,
    is_re_export: bool,
}

fn imports(krate: &Crate) -> Vec<Import<'_>> {
    let mut imports = Vec::new();
    for (scope, module) in &krate.modules {
        let mut collector =
            Collector { krate, scope, is_test: module.is_test, imports: &mut imports };
        module.items.iter().for_each(|item| collector.visit_item(item));
    }
    imports
}

/// Collects the paths in one module.
struct Collector<'a, 'out> {
    krate: &'a Crate,
    scope: &'a Segments,
    is_test: bool,
    imports: &'out mut Vec<Import<'a>>,
}

impl Collector<'_, '_> {
    fn record(&mut self, path: &[String], is_re_export: bool) {
        let (modules, mut visited) = (&self.krate.modules, Vec::new());
        let target = self.krate.resolve(self.scope, path, &mut visited);
        let top_levels = visited.iter().filter_map(|path| top_level(&modules[path].file)).collect();
        let file = &modules[self.scope].file;
        self.imports.push(Import { file, target, top_levels, is_test: self.is_test, is_re_export });
    }

    /// Records the paths in a macro's arguments, which need not parse as Rust.
    fn record_tokens(&mut self, tokens: TokenStream) {
        let (mut paths, mut is_continued, mut is_member) = (Vec::<Segments>::new(), false, false);
        for token in tokens {
            match (&token, paths.last_mut()) {
                (TokenTree::Punct(punct), _) if punct.as_char() == ':' => {
                    is_continued |= punct.spacing() == Spacing::Joint;
                    continue;
                }
                (TokenTree::Ident(name), Some(path)) if is_continued => path.push(name.to_string()),
                (TokenTree::Ident(name), _) if !is_member => paths.push(vec![name.to_string()]),
                (TokenTree::Group(group), _) => self.record_tokens(group.stream()),
                _ => {}
            }
            is_continued = false;
            is_member = matches!(&token, TokenTree::Punct(punct) if punct.as_char() == '.');
        }
        paths.iter().for_each(|path| self.record(path, false));
    }

    /// Runs `visit`, as test code if `attributes` say so.
    fn within(&mut self, attributes: &[syn::Attribute], visit: impl FnOnce(&mut Self)) {
        let outer = self.is_test;
        self.is_test |= is_test_only(attributes);
        visit(self);
        self.is_test = outer;
    }
}

impl Visit<'_> for Collector<'_, '_> {
    fn visit_item(&mut self, item: &syn::Item) {
        let attributes = match item {
            // A child module has a collector of its own.
            syn::Item::Mod(_) => return,
            syn::Item::Const(item) => &item.attrs[..],
            syn::Item::Enum(item) => &item.attrs,
            syn::Item::Fn(item) => &item.attrs,
            syn::Item::Impl(item) => &item.attrs,
            syn::Item::Struct(item) => &item.attrs,
            syn::Item::Type(item) => &item.attrs,
            syn::Item::Use(item) => &item.attrs,
            _ => &[],
        };
        self.within(attributes, |this| visit::visit_item(this, item));
    }

    fn visit_impl_item_fn(&mut self, method: &syn::ImplItemFn) {
        self.within(&method.attrs, |this| visit::visit_impl_item_fn(this, method));
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        let is_re_export = !matches!(item.vis, syn::Visibility::Inherited);
        flatten(item).iter().for_each(|(_, path)| self.record(path, is_re_export));
    }

    /// The path in `pub(in path)` is not an import.
    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        self.record(&segments(path), false);
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, invocation: &syn::Macro) {
        self.visit_path(&invocation.path);
        self.record_tokens(invocation.tokens.clone());
    }
}

mod tests {
    use super::*;

    fn check(files: &[(&str, &str)]) -> Vec<String> {
        offences(&Crate::from_files(files))
    }

    #[test]
    fn an_import_against_the_order_is_found_however_it_is_written() {
        let with_store = |store| {
            check(&[
                ("lib.rs", "mod api; mod store; mod simulation; pub use api::Api;"),
                ("api.rs", "pub use crate::store::Key; pub struct Api;"),
                ("store.rs", store),
                ("simulation.rs", "use crate::api::Api;"),
            ])
        };
        for store in [
            "use crate::{api::Api as Renamed};",
            "use super::api::*;",
            "use crate::Api;",
            "pub use crate::api::Api;",
            "fn f(_: Vec<crate::api::Key>) {}",
            "fn f() { select! { x = g(crate::api::Api) => {} } }",
            "#[cfg(test)] mod tests { use crate::api::Api; }",
        ] {
            assert_eq!(with_store(store), ["src/store.rs: `store` may not use `api`"], "{store}");
        }
        assert_eq!(
            with_store("#[cfg(not(test))] use crate::simulation::World;"),
            ["src/store.rs: `store` may not use `simulation`"]
        );
        assert_eq!(with_store("#[cfg(test)] use crate::simulation::World;"), [""; 0]);
    }

    #[test]
    fn a_top_level_module_must_be_listed() {
        assert_eq!(
            check(&[("lib.rs", "mod utils;"), ("utils.rs", "")]),
            ["the top-level module `utils` is missing from ORDER"]
        );
    }

    #[test]
    fn a_circle_is_found_through_re_exports_and_subfolders() {
        let with = |parent: &str, inner| {
            check(&[
                ("lib.rs", "mod net;"),
                ("net/mod.rs", &format!("mod a; mod b; pub use a::A; pub use b::B; {parent}")),
                ("net/a.rs", "use super::B; pub struct A;"),
                ("net/b.rs", "mod inner; pub use inner::B;"),
                ("net/b/inner.rs", inner),
            ])
        };
        assert_eq!(with("", ""), [""; 0]);
        assert_eq!(with("", "#[cfg(test)] use crate::net::A;"), [""; 0]);
        assert_eq!(with("struct Parent;", "use crate::net::Parent;"), [""; 0]);
        assert_eq!(
            with("", "use crate::net::A;"),
            ["src/net: import circle\n    a -> b: B\n    b -> a: A"]
        );
        assert_eq!(
            with("struct Parent(A);", "use crate::net::Parent;"),
            ["src/net: import circle\n    a -> b: B\n    b -> mod: Parent\n    mod -> a: A"]
        );
    }

    #[test]
    fn a_circle_is_found_through_a_function_with_the_name_of_its_module() {
        assert_eq!(
            check(&[
                ("lib.rs", "mod net;"),
                ("net/mod.rs", "mod dial; mod tls; pub use dial::dial;"),
                ("net/dial.rs", "use super::tls::Tls; pub fn dial() {}"),
                ("net/tls.rs", "use super::dial; pub struct Tls;"),
            ]),
            ["src/net: import circle\n    dial -> tls: Tls\n    tls -> dial: dial"]
        );
    }

    #[test]
    fn raft_knows_only_the_members_of_the_store() {
        let raft = "use chainfire_proto::internal::{self, Entry};
            use crate::store::{Members, View};
            fn f(_: internal::Command, _: crate::watch::Hub) {}";
        assert_eq!(
            check(&[
                ("lib.rs", "mod raft; mod store; mod watch;"),
                ("raft.rs", raft),
                ("store.rs", ""),
                ("watch.rs", "")
            ]),
            [
                "src/raft.rs: `raft` may not use `internal::Command`",
                "src/raft.rs: `raft` may not use `store::View`",
                "src/raft.rs: `raft` may not use `watch::Hub`",
            ]
        );
    }
}
