//! Parses a YAML document into a tree that records the line of each key.
//!
//! Scalars remain text, because the flag that a key names decides what `off` or `010` means.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::str::Chars;

use yaml_rust2::parser::{Event, Parser};
use yaml_rust2::scanner::TScalarStyle;

// Together, these limits bound the depth and the size of the tree once its aliases are followed.
const MAX_NESTING: usize = 16;
const MAX_ALIASES: usize = 128;

/// A node of the tree. An alias shares its anchor's node, so a small file cannot take much memory.
#[derive(Clone)]
pub enum Node {
    Null,
    Scalar(Rc<str>),
    Sequence(Rc<[Node]>),
    Mapping(Rc<Mapping>),
}

/// The line and the value of each key. If a key is repeated, the last value is used.
pub type Mapping = BTreeMap<Rc<str>, (usize, Node)>;

/// An error in a file, with its line.
pub struct SyntaxError {
    pub line: usize,
    pub reason: String,
}

impl SyntaxError {
    pub fn new(line: usize, reason: impl Into<String>) -> Self {
        Self { line, reason: reason.into() }
    }
}

/// Reads the first document, which must be a mapping or empty.
pub fn parse(text: &str) -> Result<Rc<Mapping>, SyntaxError> {
    let mut reader =
        Reader { text, parser: Parser::new_from_str(text), anchors: HashMap::new(), aliases: 0 };
    loop {
        match reader.next()? {
            (Event::StreamStart | Event::DocumentStart, _) => {}
            (Event::StreamEnd, _) => return Ok(Rc::default()),
            (event, line) => {
                return match reader.node(event, line, 0)? {
                    Node::Mapping(mapping) => Ok(mapping),
                    Node::Null => Ok(Rc::default()),
                    _ => Err(SyntaxError::new(line, "expected lines of the form `key: value`")),
                };
            }
        }
    }
}

struct Reader<'a> {
    text: &'a str,
    parser: Parser<Chars<'a>>,
    anchors: HashMap<usize, Node>,
    aliases: usize,
}

impl Reader<'_> {
    fn next(&mut self) -> Result<(Event, usize), SyntaxError> {
        match self.parser.next_token() {
            Ok((event, marker)) => Ok((event, marker.line())),
            Err(error) => {
                let line = error.marker().line();
                // Only the key is quoted, since the value may be a secret.
                let source = self.text.lines().nth(line.saturating_sub(1)).unwrap_or_default();
                let reason = match source.split_once(':') {
                    Some((key, _)) => format!("invalid YAML at {:?}: {}", key.trim(), error.info()),
                    None => format!("invalid YAML: {}", error.info()),
                };
                Err(SyntaxError::new(line, reason))
            }
        }
    }

    fn node(&mut self, event: Event, line: usize, depth: usize) -> Result<Node, SyntaxError> {
        if depth > MAX_NESTING || self.aliases > MAX_ALIASES {
            return Err(SyntaxError::new(line, "too many levels of nesting or too many aliases"));
        }
        let (node, anchor) = match event {
            Event::Scalar(text, TScalarStyle::Plain, anchor, _)
                if matches!(text.as_str(), "" | "~" | "null" | "Null" | "NULL") =>
            {
                (Node::Null, anchor)
            }
            Event::Scalar(text, _, anchor, _) => (Node::Scalar(text.into()), anchor),
            Event::SequenceStart(anchor, _) => (self.sequence(depth + 1)?, anchor),
            Event::MappingStart(anchor, _) => (self.mapping(depth + 1)?, anchor),
            Event::Alias(anchor) => {
                self.aliases += 1;
                let node = self.anchors.get(&anchor).cloned();
                return node
                    .ok_or_else(|| SyntaxError::new(line, "an alias lies inside its own anchor"));
            }
            _ => return Err(SyntaxError::new(line, "expected a value")),
        };
        // The parser numbers anchors from 1.
        if anchor > 0 {
            self.anchors.insert(anchor, node.clone());
        }
        Ok(node)
    }

    fn sequence(&mut self, depth: usize) -> Result<Node, SyntaxError> {
        let mut items = Vec::new();
        loop {
            match self.next()? {
                (Event::SequenceEnd, _) => return Ok(Node::Sequence(items.into())),
                (event, line) => items.push(self.node(event, line, depth)?),
            }
        }
    }

    fn mapping(&mut self, depth: usize) -> Result<Node, SyntaxError> {
        let mut mapping = Mapping::new();
        loop {
            let (key, line) = match self.next()? {
                (Event::MappingEnd, _) => return Ok(Node::Mapping(mapping.into())),
                (Event::Scalar(key, ..), line) => (key, line),
                (_, line) => return Err(SyntaxError::new(line, "expected a plain key")),
            };
            let (event, value_line) = self.next()?;
            let value = self.node(event, value_line, depth)?;
            if key == "<<" {
                merge(&mut mapping, &value);
            } else {
                mapping.insert(key.into(), (line, value));
            }
        }
    }
}

/// Applies YAML's merge key, which copies from other mappings the keys that this mapping lacks.
fn merge(mapping: &mut Mapping, from: &Node) {
    let sources = match from {
        Node::Sequence(sources) => sources,
        single => std::slice::from_ref(single),
    };
    for source in sources {
        if let Node::Mapping(source) = source {
            for (key, entry) in source.iter() {
                mapping.entry(key.clone()).or_insert_with(|| entry.clone());
            }
        }
    }
}
