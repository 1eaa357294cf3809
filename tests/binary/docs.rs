//! Checks that the manual agrees with the repository: its links and paths resolve, the functions
//! and tests that it names exist, its reference covers every flag and subcommand, and its Rust is
//! quoted from examples, which other tests run.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::fleet::CHAINFIRE;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
/// The top-level directories. Text that begins with one of these and a slash is a path.
const DIRECTORIES: [&str; 12] = [
    ".ci",
    "chainfire-client",
    "chainfire-tls",
    "compat-tests",
    "docs",
    "examples",
    "fuzz",
    "packaging",
    "proto",
    "scripts",
    "src",
    "tests",
];
/// Paths that the manual names in etcd's repository, not in this one.
const ETCD_PATHS: [&str; 2] = ["tests/common", "tests/e2e"];

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(Path::new(ROOT).join(path)).unwrap()
}

/// The blocks of code in one language on a page.
pub fn blocks(page: &str, language: &str) -> Vec<String> {
    let text = read(format!("docs/{page}.md"));
    let blocks = text.split("```").skip(1).step_by(2);
    blocks.filter_map(|block| block.strip_prefix(language)).map(str::to_owned).collect()
}

#[test]
fn every_block_of_rust_is_part_of_an_example() {
    let squeezed = |code: &str| String::from_iter(code.split_whitespace());
    let examples = ["keys", "coordination", "consistency", "files", "regions"]
        .map(|it| format!("chainfire-client/examples/{it}.rs"));
    let examples = examples.iter().map(String::as_str).chain(["examples/embedded.rs"]);
    let examples = squeezed(&String::from_iter(examples.map(read)));
    for page in [
        "guides/rust-client",
        "guides/embedding",
        "reference/consistency",
        "reference/fsmeta",
        "reference/regions",
        "reference/timestamps",
    ] {
        let blocks = blocks(page, "rust");
        assert!(!blocks.is_empty(), "{page}");
        for block in blocks {
            assert!(examples.contains(&squeezed(&block)), "{page}: {block}");
        }
    }
}

#[test]
fn every_link_and_anchor_resolves() {
    assert_no_page_has(|page, text| {
        let is_broken = |link: &Link| {
            let file = link.file(page);
            let lacks = |anchor| !anchors(&read(&file)).iter().any(|known| known == anchor);
            !file.exists() || link.anchor.is_some_and(lacks)
        };
        links(text).filter(is_broken).map(|link| format!("{link:?}")).collect()
    });
}

#[test]
fn every_path_in_the_manual_exists() {
    let is_ours = |word: &&str| {
        word.split_once('/').is_some_and(|(first, _)| DIRECTORIES.contains(&first))
            && !ETCD_PATHS.contains(word)
    };
    assert_no_page_has(|_, text| {
        let paths = code_spans(text).flat_map(str::split_whitespace).filter(is_ours);
        paths.filter(|path| !Path::new(ROOT).join(path).exists()).map(str::to_owned).collect()
    });
}

#[test]
fn every_page_that_the_sources_name_exists() {
    let is_separator = |c: char| !c.is_alphanumeric() && !"/-_.".contains(c);
    let sources = sources();
    let words = sources.split(is_separator).map(|word| word.trim_end_matches('.'));
    let named = Vec::from_iter(words.filter(|w| w.starts_with("docs/") && w.ends_with(".md")));
    assert!(!named.is_empty());
    for page in named {
        assert!(Path::new(ROOT).join(page).exists(), "{page}");
    }
}

/// A link to a Rust file names a symbol if its text is code, as in ``[`Type::method`](file.rs)``.
/// The file must define the last name in that path. Each of the other names must be a type that the
/// file mentions, or a module that the file is in.
#[test]
fn every_linked_symbol_is_in_its_file() {
    assert_no_page_has(|page, text| {
        let missing = links(text).filter_map(|link| {
            let symbol = link.symbol()?;
            let source = fs::read_to_string(link.file(page)).unwrap_or_default();
            let (modules, words) = (words(link.path), words(&source));
            let mut names = symbol.rsplit("::");
            let is_there = defines(&words, names.next()?)
                && names.all(|name| words.contains(&name) || modules.contains(&name));
            (!is_there).then(|| format!("{symbol} is not in {}", link.path))
        });
        missing.collect()
    });
}

#[test]
fn the_tests_named_for_etcds_bugs_exist() {
    let page = read("docs/internals/reliability.md");
    let (_, table) = page.split_once("## Bugs that etcd has had").unwrap();
    let sources = sources();
    let words = words(&sources);
    assert!(code_spans(table).next().is_some());
    let missing = Vec::from_iter(code_spans(table).filter(|test| !defines(&words, test)));
    assert!(missing.is_empty(), "{missing:?}");
}

#[test]
fn the_reference_names_every_flag_that_has_an_effect() {
    let page = read("docs/reference/configuration.md");
    let help = help(&[]);
    // A flag that has an effect is followed by its description, which is indented further.
    let lines = Vec::from_iter(help.lines());
    let described = lines.windows(2).filter(|pair| pair[1].starts_with("      "));
    let flags = described.filter_map(|pair| pair[0].strip_prefix("  --")?.split(' ').next());
    let flags = Vec::from_iter(flags);
    assert!(flags.contains(&"data-dir"));
    let missing = Vec::from_iter(flags.into_iter().filter(|flag| !names_flag(&page, flag)));
    assert!(missing.is_empty(), "{missing:?}");
}

#[test]
fn the_reference_names_every_subcommand_and_its_flags() {
    let page = read("docs/reference/subcommands.md");
    let mut commands = Vec::from_iter(subcommands(&help(&[])).map(|name| vec![name.to_owned()]));
    assert!(commands.contains(&vec!["snapshot".to_owned()]));
    while let Some(command) = commands.pop() {
        let (name, help) = (command.join(" "), help(&command));
        assert!(page.contains(&format!("`chainfire {name}")), "{name}");
        for flag in help.split_whitespace().filter_map(|word| word.strip_prefix("--")) {
            let flag = flag.split(|c| !is_in_flag_name(c)).next().unwrap();
            assert!(names_flag(&page, flag), "{name} --{flag}");
        }
        let listed = help.split("\n\n").find(|section| section.starts_with("Commands:"));
        let children = listed.into_iter().flat_map(subcommands);
        commands.extend(children.map(|child| [&command[..], &[child.to_owned()]].concat()));
    }
}

/// Gives `faults` the path and the prose of each page, and fails if it finds any.
fn assert_no_page_has(faults: impl Fn(&Path, &str) -> Vec<String>) {
    let top_level = fs::read_dir(ROOT).unwrap().map(|entry| entry.unwrap().path());
    let files = top_level.chain(files_in(&Path::new(ROOT).join("docs")));
    let pages = Vec::from_iter(files.filter(|file| has_extension(file, &["md"])));
    assert!(pages.iter().any(|page| page.ends_with("docs/internals/architecture.md")));
    let mut report = Vec::new();
    for page in pages {
        let found = faults(&page, &prose(&read(&page)));
        report.extend(found.iter().map(|fault| format!("{}: {fault}", page.display())));
    }
    assert!(report.is_empty(), "{}", report.join("\n"));
}

/// The files at any depth in a directory, apart from what builds and package managers leave there.
fn files_in(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let ours = entries.filter(|path| !path.ends_with("target") && !path.ends_with("node_modules"));
    ours.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect()
}

fn has_extension(file: &Path, extensions: &[&str]) -> bool {
    file.extension().is_some_and(|found| extensions.iter().any(|wanted| found == *wanted))
}

/// The text of all Rust, Go and protobuf files and all scripts.
fn sources() -> String {
    let scripts = Path::new(ROOT).join("scripts");
    let files = DIRECTORIES.iter().flat_map(|name| files_in(&Path::new(ROOT).join(name)));
    let is_source =
        |file: &PathBuf| has_extension(file, &["rs", "go", "proto"]) || file.starts_with(&scripts);
    files.filter(is_source).map(read).collect()
}

/// A page without its blocks of code.
fn prose(page: &str) -> String {
    page.split("```").step_by(2).collect()
}

fn code_spans(prose: &str) -> impl Iterator<Item = &str> {
    prose.split('`').skip(1).step_by(2)
}

/// The anchors that GitHub gives to the headings of a page.
fn anchors(page: &str) -> Vec<String> {
    let anchor = |heading: &str| {
        let title = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        title.replace(|c: char| !c.is_alphanumeric() && c != '-' && c != '_', "")
    };
    prose(page).lines().filter(|line| line.starts_with('#')).map(anchor).collect()
}

/// A relative link in a page.
#[derive(Debug)]
struct Link<'a> {
    text: &'a str,
    /// The path from the page's directory. It is empty in a link to the same page.
    path: &'a str,
    anchor: Option<&'a str>,
}

impl Link<'_> {
    fn file(&self, page: &Path) -> PathBuf {
        if self.path.is_empty() { page.to_owned() } else { page.with_file_name(self.path) }
    }

    fn symbol(&self) -> Option<&str> {
        let code = self.text.strip_prefix('`')?.strip_suffix('`')?;
        (self.path.ends_with(".rs") && !code.ends_with(".rs")).then_some(code)
    }
}

fn links(prose: &str) -> impl Iterator<Item = Link<'_>> {
    prose.match_indices("](").filter_map(|(at, middle)| {
        let (_, text) = prose[..at].rsplit_once('[')?;
        let (target, _) = prose[at + middle.len()..].split_once(')')?;
        let mut parts = target.split('#');
        let link = Link { text, path: parts.next()?, anchor: parts.next() };
        (!target.contains("://")).then_some(link)
    })
}

fn words(source: &str) -> Vec<&str> {
    let words = source.split(|c: char| !c.is_alphanumeric() && c != '_');
    words.filter(|word| !word.is_empty()).collect()
}

/// Whether the words of some Rust or Go source include the definition of a name.
fn defines(words: &[&str], name: &str) -> bool {
    const KEYWORDS: [&str; 7] = ["fn", "func", "struct", "enum", "trait", "type", "const"];
    words.windows(2).any(|pair| pair[1] == name && KEYWORDS.contains(&pair[0]))
}

fn help(command: &[String]) -> String {
    let output = Command::new(CHAINFIRE).args(command).arg("--help").output().unwrap();
    assert!(output.status.success(), "{command:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// The subcommands that a help text lists. Each is at the start of a line, after two spaces.
fn subcommands(help: &str) -> impl Iterator<Item = &str> {
    let names = help.lines().filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    names.filter(|name| name.starts_with(char::is_alphabetic) && *name != "help")
}

fn names_flag(page: &str, flag: &str) -> bool {
    let mut mentions = page.split("--").filter_map(|after| after.strip_prefix(flag));
    mentions.any(|rest| !rest.starts_with(is_in_flag_name))
}

fn is_in_flag_name(c: char) -> bool {
    c.is_alphanumeric() || c == '-'
}
