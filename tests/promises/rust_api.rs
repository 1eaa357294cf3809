//! Lists the public API of a crate from its sources, so that the listing does not depend on the
//! version of the compiler.
//!
//! Types are named by their public paths and parameters have no names, so a private rename or move
//! changes no line. Where an addition would break users, as a new variant of an exhaustive enum
//! does, it changes an existing line. Items that are `#[doc(hidden)]` or that a macro generates
//! are left out.

use std::collections::BTreeMap;

use quote::{ToTokens, quote};
use syn::punctuated::Punctuated;
use syn::visit_mut::{self, VisitMut};
use syn::{Attribute, Fields, ImplItem, Item, Token, TraitItem, Visibility, parse_quote};

use crate::Listing;
use crate::sources::{Crate, Segments, Target, flatten, is_test_only, name_of, segments};

/// The public paths of everything that a crate exports.
type Exports = BTreeMap<Target, Vec<String>>;

pub fn list(krate: &Crate) -> Listing {
    let mut exports = Exports::new();
    find_exports(krate, &[], "", &mut exports);

    let mut lines = Listing::new();
    for (target, paths) in &exports {
        if let Target::Other(original) = target {
            lines.extend(paths.iter().map(|path| format!("{path}: use {}", original.join("::"))));
        }
    }
    for (scope, module) in krate.modules.iter().filter(|(_, module)| !module.is_test) {
        let mut lister = Lister { krate, scope, exports: &exports, lines: &mut lines };
        module.items.iter().for_each(|item| lister.item(item));
    }
    lines
}

/// Adds what the module `scope` exports. Users reach it by `prefix`.
fn find_exports(krate: &Crate, scope: &[String], prefix: &str, exports: &mut Exports) {
    for item in &krate.modules[scope].items {
        let names = match item {
            Item::Use(item) if is_public(&item.vis, &item.attrs) => flatten(item),
            Item::Mod(item) if is_public(&item.vis, &item.attrs) => own_name(&item.ident),
            _ if header(item).is_some_and(|(vis, attributes)| is_public(vis, attributes)) => {
                name_of(item).map(own_name).unwrap_or_default()
            }
            _ => continue,
        };
        for (name, path) in names {
            assert_ne!(name, "*", "the listing cannot follow a public glob import");
            let public_path = format!("{prefix}{name}");
            match krate.resolve(scope, &path, &mut Vec::new()) {
                Target::Module(module) => {
                    find_exports(krate, &module, &format!("{public_path}::"), exports);
                }
                target => exports.entry(target).or_default().push(public_path),
            }
        }
    }
}

fn own_name(name: &syn::Ident) -> Vec<(String, Segments)> {
    vec![(name.to_string(), vec![name.to_string()])]
}

fn header(item: &Item) -> Option<(&Visibility, &[Attribute])> {
    match item {
        Item::Const(item) => Some((&item.vis, &item.attrs)),
        Item::Enum(item) => Some((&item.vis, &item.attrs)),
        Item::Fn(item) => Some((&item.vis, &item.attrs)),
        Item::Static(item) => Some((&item.vis, &item.attrs)),
        Item::Struct(item) => Some((&item.vis, &item.attrs)),
        Item::Trait(item) => Some((&item.vis, &item.attrs)),
        Item::Type(item) => Some((&item.vis, &item.attrs)),
        _ => None,
    }
}

fn is_public(visibility: &Visibility, attributes: &[Attribute]) -> bool {
    let is_hidden = attributes.iter().any(|attribute| text(&attribute.meta) == "doc(hidden)");
    matches!(visibility, Visibility::Public(_)) && !is_hidden && !is_test_only(attributes)
}

fn is_exhaustive(attributes: &[Attribute]) -> bool {
    !attributes.iter().any(|attribute| attribute.path().is_ident("non_exhaustive"))
}

/// Lists the public items of one module.
struct Lister<'a> {
    krate: &'a Crate,
    scope: &'a Segments,
    exports: &'a Exports,
    lines: &'a mut Listing,
}

impl Lister<'_> {
    fn item(&mut self, item: &Item) {
        if let Item::Impl(block) = item {
            return self.impl_block(block);
        }
        let Some(name) = name_of(item) else { return };
        let target = Target::Item(self.scope.clone(), name.to_string());
        for path in self.exports.get(&target).into_iter().flatten() {
            let mut item = item.clone();
            self.visit_item_mut(&mut item);
            self.definition(path, &item);
        }
    }

    fn definition(&mut self, path: &str, item: &Item) {
        match item {
            Item::Const(item) => self.add(path, format!("const {}", text(&item.ty))),
            Item::Static(item) => self.add(path, format!("static {}", text(&item.ty))),
            Item::Fn(item) => self.add(path, signature(&item.sig)),
            Item::Type(item) => {
                self.add(path, format!("type{} = {}", generics(&item.generics), text(&item.ty)));
            }
            Item::Struct(item) => {
                let kind = format!("struct{}", generics(&item.generics));
                let is_visible = |field: &syn::Field| is_public(&field.vis, &field.attrs);
                self.fields(path, &kind, &item.fields, &item.attrs, is_visible);
                self.derives(path, &item.attrs);
            }
            Item::Enum(item) => {
                let variants = item.variants.iter().map(|variant| variant.ident.to_string());
                let variants = is_exhaustive(&item.attrs).then(|| variants.collect());
                self.add(path, format!("enum{} {}", generics(&item.generics), braces(variants)));
                for variant in &item.variants {
                    let path = format!("{path}::{}", variant.ident);
                    self.fields(&path, "variant", &variant.fields, &variant.attrs, |_| true);
                }
                self.derives(path, &item.attrs);
            }
            Item::Trait(item) => self.trait_definition(path, item),
            _ => unreachable!("`name_of` names no other item"),
        }
    }

    fn fields(
        &mut self,
        path: &str,
        kind: &str,
        fields: &Fields,
        attributes: &[Attribute],
        is_visible: impl Fn(&syn::Field) -> bool,
    ) {
        let mut names = Vec::new();
        for (name, field) in fields.members().zip(fields).filter(|(_, field)| is_visible(field)) {
            self.add(&format!("{path}::{}", text(&name)), format!("field {}", text(&field.ty)));
            names.push(text(&name));
        }
        let is_complete = is_exhaustive(attributes) && names.len() == fields.len();
        self.add(path, format!("{kind} {}", braces(is_complete.then_some(names))));
    }

    fn derives(&mut self, path: &str, attributes: &[Attribute]) {
        for derive in attributes.iter().filter(|attribute| attribute.path().is_ident("derive")) {
            let traits =
                derive.parse_args_with(Punctuated::<syn::Path, Token![,]>::parse_terminated);
            for name in traits.unwrap() {
                self.add(path, format!("derive {}", text(&name)));
            }
        }
    }

    fn trait_definition(&mut self, path: &str, item: &syn::ItemTrait) {
        let mut required = Vec::new();
        for member in &item.items {
            let (name, description, has_default) = match member {
                TraitItem::Fn(f) => (&f.sig.ident, signature(&f.sig), f.default.is_some()),
                TraitItem::Const(c) => {
                    (&c.ident, format!("const {}", text(&c.ty)), c.default.is_some())
                }
                TraitItem::Type(t) => (&t.ident, format!("type {}", text(&t.bounds)), false),
                _ => panic!("{path} has a member that the listing cannot describe"),
            };
            self.add(&format!("{path}::{name}"), description);
            required.extend((!has_default).then(|| name.to_string()));
        }
        let (colon, supertraits) = (&item.colon_token, &item.supertraits);
        let bounds = generics(&item.generics) + &text(&quote!(#colon #supertraits));
        self.add(path, format!("trait{bounds} requiring {}", braces(Some(required))));
    }

    /// Lists a block if its type and its trait are public or foreign, and one of them is public.
    fn impl_block(&mut self, block: &syn::ItemImpl) {
        let self_type = match &*block.self_ty {
            syn::Type::Path(self_type) => Some(&self_type.path),
            _ => None,
        };
        let paths = self_type.into_iter().chain(block.trait_.as_ref().map(|(_, path, _)| path));
        let own = paths.map(|path| self.resolve(path)).filter(|to| matches!(to, Target::Item(..)));
        let exported: Option<Vec<_>> = own.map(|target| self.exports.get(&target)).collect();
        let Some([paths, ..]) = exported.as_deref() else { return };
        if is_test_only(&block.attrs) {
            return;
        }

        let (path, mut block) = (&paths[0], block.clone());
        self.visit_item_impl_mut(&mut block);
        let (parameters, self_type) = (generics(&block.generics), text(&block.self_ty));
        if let Some((_, name, _)) = &block.trait_ {
            self.add(path, format!("impl{parameters} {} for {self_type}", text(name)));
        }
        for member in &block.items {
            let (name, description) = match member {
                ImplItem::Fn(f) if is_public(&f.vis, &f.attrs) => (&f.sig.ident, signature(&f.sig)),
                ImplItem::Const(c) if is_public(&c.vis, &c.attrs) => {
                    (&c.ident, format!("const {}", text(&c.ty)))
                }
                ImplItem::Type(t) => (&t.ident, format!("type = {}", text(&t.ty))),
                _ => continue,
            };
            let bounds =
                if parameters.is_empty() { String::new() } else { format!(" in impl{parameters}") };
            self.add(&format!("{self_type}::{name}"), description + &bounds);
        }
    }

    fn resolve(&self, path: &syn::Path) -> Target {
        self.krate.resolve(self.scope, &segments(path), &mut Vec::new())
    }

    fn add(&mut self, path: &str, description: String) {
        self.lines.insert(format!("{path}: {description}"));
    }
}

/// Rewrites an item so that nothing private shows in it.
impl VisitMut for Lister<'_> {
    fn visit_path_mut(&mut self, path: &mut syn::Path) {
        visit_mut::visit_path_mut(self, path);
        let target = self.resolve(path);
        let name = match (&target, self.exports.get(&target)) {
            (Target::Item(..), Some(paths)) => paths[0].clone(),
            (Target::Other(full), _) if full.len() > 1 => full.join("::"),
            _ => return,
        };
        let arguments = path.segments.last().unwrap().arguments.clone();
        *path = syn::parse_str(name.trim_start_matches("::")).unwrap();
        path.segments.last_mut().unwrap().arguments = arguments;
    }

    fn visit_attribute_mut(&mut self, _: &mut Attribute) {}

    fn visit_visibility_mut(&mut self, _: &mut Visibility) {}

    fn visit_block_mut(&mut self, body: &mut syn::Block) {
        *body = parse_quote!({});
    }
}

fn signature(signature: &syn::Signature) -> String {
    let syn::Signature { constness, asyncness, unsafety, generics, output, .. } = signature;
    let inputs = signature.inputs.iter().map(|input| match input {
        syn::FnArg::Receiver(receiver) => &receiver.ty,
        syn::FnArg::Typed(parameter) => &parameter.ty,
    });
    let (receiver, bounds) = (signature.receiver().map(|_| quote!(self:)), &generics.where_clause);
    text(
        &quote!(#constness #asyncness #unsafety fn #generics (#receiver #(#inputs),*) #output #bounds),
    )
}

fn generics(generics: &syn::Generics) -> String {
    let bounds = &generics.where_clause;
    text(&quote!(#generics #bounds))
}

/// All of an item's members, or `{ .. }` if more can be added without breaking users.
fn braces(members: Option<Vec<String>>) -> String {
    members.map_or("{ .. }".into(), |members| {
        format!("{{ {} }}", members.join(", ")).replace("  ", "")
    })
}

/// Prints tokens with the spacing that rustfmt would give them, roughly.
fn text(tokens: &impl ToTokens) -> String {
    const TIGHT: [&str; 9] = [" :: ", " < ", "< ", " >", " ,", " ;", " :", "& ", " ("];
    let spaced = tokens.to_token_stream().to_string();
    let tight = TIGHT.iter().fold(spaced, |text, gap| text.replace(gap, gap.trim()));
    tight.replace("->(", "-> (").replace(",(", ", (").replace("=(", "= (")
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIB: &str = "mod inner; pub use inner::{Kind, Key};";
    const INNER: &str = "
        use bytes::Bytes;
        #[derive(Clone)] pub enum Kind { Put }
        pub struct Key { pub name: Bytes, secret: u8 }
        pub struct Private;
        impl Key { pub fn kind(&self, at: i64) -> Kind {} pub(crate) fn helper() {} }
        impl Private { pub fn new() {} }";

    fn listing(inner: &str) -> Listing {
        list(&Crate::from_files(&[("lib.rs", LIB), ("inner.rs", inner)]))
    }

    #[test]
    fn only_what_users_can_reach_is_listed() {
        assert_eq!(
            Vec::from_iter(listing(INNER)),
            [
                "Key: struct { .. }",
                "Key::kind: fn(self: &Self, i64) -> Kind",
                "Key::name: field bytes::Bytes",
                "Kind: derive Clone",
                "Kind: enum { Put }",
                "Kind::Put: variant {}",
            ]
        );
    }

    #[test]
    fn only_a_breaking_change_loses_a_line() {
        for (old, new, is_breaking) in [
            ("at: i64", "at: u64", true),
            ("pub fn kind", "fn kind", true),
            ("{ Put }", "{ Put, Delete }", true),
            ("#[derive(Clone)]", "", true),
            ("bytes::Bytes", "other::Bytes", true),
            ("at: i64", "revision: i64", false),
            ("secret: u8", "pub more: u8, secret: u8", false),
            ("-> Kind", "-> crate::Kind", false),
        ] {
            let changed = listing(&INNER.replace(old, new));
            assert_eq!(!listing(INNER).is_subset(&changed), is_breaking, "{old} to {new}");
        }
    }
}
