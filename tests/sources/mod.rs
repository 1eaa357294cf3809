//! Parses the sources of a crate and resolves the paths in them, for the tests that check the
//! structure of the code.
//!
//! Names are followed through the `use` items of modules. Macros are not expanded, and neither a
//! glob import nor an import inside a function is followed.

use std::collections::BTreeMap;
use std::path::Path;

use syn::{Attribute, Item, ItemUse, UseTree};

/// The segments of a path. The path of a module starts below `crate`.
pub type Segments = Vec<String>;

pub struct Crate {
    pub modules: BTreeMap<Segments, Module>,
}

pub struct Module {
    /// The file that holds this module, relative to `src/`.
    pub file: String,
    /// Whether the module is compiled only for tests or for fuzzing.
    pub is_test: bool,
    pub items: Vec<Item>,
    /// The path behind each name that the module imports.
    imports: BTreeMap<String, Segments>,
}

/// What a path refers to.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Target {
    Module(Segments),
    /// An item, and the module that defines it.
    Item(Segments, String),
    /// Anything that is not a module's item in this crate, such as an item of another crate or a
    /// local variable. The path has its imports expanded.
    Other(Segments),
}

impl Crate {
    /// Reads the library whose `lib.rs` is in the folder `src`.
    pub fn read(src: impl AsRef<Path>) -> Self {
        Self::parse(&|file| std::fs::read_to_string(src.as_ref().join(file)).ok())
    }

    /// Makes a crate from pairs of a file's name and its text.
    pub fn from_files(files: &[(&str, &str)]) -> Self {
        Self::parse(&|file| Some(files.iter().find(|(name, _)| *name == file)?.1.to_owned()))
    }

    fn parse(read: &dyn Fn(&str) -> Option<String>) -> Self {
        let parse_file = |candidates: &[String]| {
            let found = candidates.iter().find_map(|file| Some((file.clone(), read(file)?)));
            let (file, text) = found.unwrap_or_else(|| panic!("none of {candidates:?} exists"));
            let parsed = syn::parse_file(&text).unwrap_or_else(|error| panic!("{file}: {error}"));
            (file, parsed.items)
        };

        let mut modules = BTreeMap::new();
        let mut pending = vec![(Segments::new(), false, parse_file(&["lib.rs".into()]))];
        while let Some((path, is_test, (file, items))) = pending.pop() {
            let mut imports = BTreeMap::new();
            for item in &items {
                match item {
                    Item::Use(item) if !is_test_only(&item.attrs) => imports.extend(flatten(item)),
                    Item::Mod(child) => {
                        let path = join(&path, &[child.ident.to_string()]);
                        let stem = path.join("/");
                        let source = match &child.content {
                            Some((_, items)) => (file.clone(), items.clone()),
                            None => parse_file(&[format!("{stem}.rs"), format!("{stem}/mod.rs")]),
                        };
                        pending.push((path, is_test || is_test_only(&child.attrs), source));
                    }
                    _ => {}
                }
            }
            modules.insert(path, Module { file, is_test, items, imports });
        }
        Self { modules }
    }

    /// Resolves `path` as it is written in the module `scope`. Each module that the path leads
    /// through, by name or by a re-export, is appended to `visited`.
    pub fn resolve(
        &self,
        scope: &[String],
        path: &[String],
        visited: &mut Vec<Segments>,
    ) -> Target {
        let mut module = scope.to_vec();
        for (position, name) in path.iter().enumerate() {
            let rest = &path[position + 1..];
            let child = join(&module, std::slice::from_ref(name));
            // In `use name` and `use name::name`, the first segment is not the imported name.
            let is_followed = |to: &&Segments| to[0] != *name || (rest.is_empty() && to.len() > 1);
            let import = self.modules[&module].imports.get(name).filter(is_followed);
            // A function may be re-exported under the name of its module.
            let is_child =
                self.modules.contains_key(&child) && (import.is_none() || !rest.is_empty());
            match (name.as_str(), import) {
                ("crate", _) => module.clear(),
                ("self", _) => {}
                ("super", _) => drop(module.pop()),
                _ if is_child => module = child,
                (_, Some(import)) => return self.resolve(&module, &join(import, rest), visited),
                _ if position > 0 || self.modules[&module].defines(name) => {
                    return Target::Item(module, name.clone());
                }
                _ => return Target::Other(path.to_vec()),
            }
            visited.push(module.clone());
        }
        Target::Module(module)
    }
}

impl Module {
    fn defines(&self, name: &str) -> bool {
        self.items.iter().filter_map(name_of).any(|ident| ident == name)
    }
}

/// The name that an item defines, unless the item is a module or a macro.
pub fn name_of(item: &Item) -> Option<&syn::Ident> {
    match item {
        Item::Const(item) => Some(&item.ident),
        Item::Enum(item) => Some(&item.ident),
        Item::Fn(item) => Some(&item.sig.ident),
        Item::Static(item) => Some(&item.ident),
        Item::Struct(item) => Some(&item.ident),
        Item::Trait(item) => Some(&item.ident),
        Item::Type(item) => Some(&item.ident),
        _ => None,
    }
}

/// Whether these attributes leave their item out of an ordinary build.
pub fn is_test_only(attributes: &[Attribute]) -> bool {
    attributes.iter().any(|attribute| match &attribute.meta {
        syn::Meta::List(list) if list.path.is_ident("cfg") => {
            let condition = list.tokens.to_string().replace(' ', "");
            matches!(&*condition, "test" | "any(test,fuzzing)")
                || condition.starts_with("all(test,")
        }
        _ => false,
    })
}

/// Each name that a `use` item brings in, with its path. A glob has the name `*`.
pub fn flatten(item: &ItemUse) -> Vec<(String, Segments)> {
    let mut imports = Vec::new();
    let mut pending = vec![(root_of(item.leading_colon.is_some()), &item.tree)];
    while let Some((prefix, tree)) = pending.pop() {
        let extend = |name: &syn::Ident| match name.to_string() {
            name if name == "self" && !prefix.is_empty() => prefix.clone(),
            name => join(&prefix, &[name]),
        };
        match tree {
            UseTree::Path(path) => pending.push((extend(&path.ident), &path.tree)),
            UseTree::Group(group) => {
                pending.extend(group.items.iter().map(|tree| (prefix.clone(), tree)));
            }
            UseTree::Name(name) => {
                let path = extend(&name.ident);
                imports.push((path[path.len() - 1].clone(), path));
            }
            UseTree::Rename(name) => imports.push((name.rename.to_string(), extend(&name.ident))),
            UseTree::Glob(_) => imports.push(("*".into(), join(&prefix, &["*".into()]))),
        }
    }
    imports
}

/// The segments of `path`, without its generic arguments.
pub fn segments(path: &syn::Path) -> Segments {
    let names = Vec::from_iter(path.segments.iter().map(|segment| segment.ident.to_string()));
    join(&root_of(path.leading_colon.is_some()), &names)
}

/// A leading `::` becomes an empty segment, which matches no name of this crate.
fn root_of(has_leading_colon: bool) -> Segments {
    Vec::from_iter(has_leading_colon.then(String::new))
}

pub fn join(first: &[String], second: &[String]) -> Segments {
    [first, second].concat()
}
