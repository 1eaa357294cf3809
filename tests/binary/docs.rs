//! The Rust in the manual is quoted from examples, which other tests run.

use std::fs;
use std::path::Path;

fn read(path: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap()
}

/// The blocks of code in one language on a page.
pub fn blocks(page: &str, language: &str) -> Vec<String> {
    let text = read(&format!("docs/{page}.md"));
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
