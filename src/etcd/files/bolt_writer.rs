//! Writing a bbolt file sequentially, a page at a time, from rows that come in order.

use std::io::{self, Write};

use bytes::BufMut;

use super::bolt::{BRANCH, BUCKET, ELEMENT, LEAF, META, Meta, PAGE_HEADER};

const PAGE: usize = 4096;
/// The size of a leaf. A leaf of several pages wastes less space, and etcd's quota counts waste.
const LEAF_BYTES: usize = 4 * PAGE;

/// A file's root page and its number of pages. They are written first but known last, so writing to
/// a stream takes two passes over rows of the same sizes.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Layout {
    root: u64,
    pages: u64,
}

impl Layout {
    pub fn bytes(self) -> u64 {
        self.pages * PAGE as u64
    }
}

/// Writes a bbolt file. For each bucket, call [`Self::row`] for its rows and then
/// [`Self::end_bucket`]. Call [`Self::finish`] last.
pub struct Writer<W> {
    out: W,
    next_page: u64,
    /// The open node at each level of the current bucket, from its leaves up.
    levels: Vec<Node>,
    buckets: Node,
    page: Vec<u8>,
}

#[derive(Default)]
struct Node {
    /// Keys, each with its value or with its child's page number.
    elements: Vec<(Vec<u8>, Vec<u8>)>,
    bytes: usize,
}

impl Node {
    fn push(&mut self, key: Vec<u8>, value: Vec<u8>) {
        self.bytes += ELEMENT + key.len() + value.len();
        self.elements.push((key, value));
    }
}

impl<W: Write> Writer<W> {
    pub fn new(out: W, Layout { root, pages }: Layout) -> io::Result<Self> {
        let mut writer =
            Self { out, next_page: 0, levels: vec![], buckets: Node::default(), page: vec![] };
        for transaction in 0..2 {
            let meta = Meta { page_size: PAGE as u32, root, pages, transaction };
            writer.write_page(META, 0, |page| page.extend(meta.encode()))?;
        }
        Ok(writer)
    }

    /// Adds a row to the current bucket. Keys must ascend.
    pub fn row(&mut self, key: &[u8], value: Vec<u8>) -> io::Result<()> {
        let leaf = self.level(0);
        if leaf.bytes > 0
            && PAGE_HEADER + leaf.bytes + ELEMENT + key.len() + value.len() > LEAF_BYTES
        {
            self.close(0, 0)?;
        }
        self.level(0).push(key.to_vec(), value);
        Ok(())
    }

    /// Ends the current bucket, and gives it its name. Names must ascend.
    pub fn end_bucket(&mut self, name: &str) -> io::Result<()> {
        let mut level = 0;
        while level == 0 || level + 1 < self.levels.len() || self.levels[level].elements.len() > 1 {
            self.close(level, 0)?;
            level += 1;
        }
        let (_, mut root) = self.levels[level].elements.remove(0);
        root.put_u64_le(0);
        self.buckets.push(name.into(), root);
        self.levels.clear();
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<(Layout, W)> {
        let buckets = std::mem::take(&mut self.buckets);
        let root = self.write_node(&buckets.elements, Some(BUCKET))?;
        Ok((Layout { root, pages: self.next_page }, self.out))
    }

    fn level(&mut self, level: usize) -> &mut Node {
        self.levels.resize_with(self.levels.len().max(level + 1), Node::default);
        &mut self.levels[level]
    }

    /// Writes the open node at `level`, but for its last `kept` elements, and links it upwards.
    fn close(&mut self, level: usize, kept: usize) -> io::Result<()> {
        let mut elements = std::mem::take(self.level(level)).elements;
        for (key, value) in elements.split_off(elements.len() - kept) {
            self.level(level).push(key, value);
        }
        let page = self.write_node(&elements, (level == 0).then_some(0))?;
        let first_key = elements.into_iter().next().map(|(key, _)| key).unwrap_or_default();
        let parent = self.level(level + 1);
        parent.push(first_key, page.to_le_bytes().into());
        // bbolt needs two children in every branch, so two are always kept for the next node.
        if parent.bytes > PAGE && parent.elements.len() >= 4 {
            self.close(level + 1, 2)?;
        }
        Ok(())
    }

    /// Writes a leaf whose elements have the flags in `leaf`, or a branch if that is `None`.
    fn write_node(
        &mut self,
        elements: &[(Vec<u8>, Vec<u8>)],
        leaf: Option<u32>,
    ) -> io::Result<u64> {
        self.write_page(if leaf.is_some() { LEAF } else { BRANCH }, elements.len(), |page| {
            let mut data = page.len() + ELEMENT * elements.len();
            page.resize(data, 0);
            for (nth, (key, value)) in elements.iter().enumerate() {
                let at = PAGE_HEADER + ELEMENT * nth;
                let mut element = &mut page[at..at + ELEMENT];
                leaf.inspect(|&flags| element.put_u32_le(flags));
                element.put_u32_le((data - at) as u32);
                element.put_u32_le(key.len() as u32);
                match leaf {
                    Some(_) => element.put_u32_le(value.len() as u32),
                    None => element.put_slice(value),
                }
                page.extend(key);
                page.extend(if leaf.is_some() { &value[..] } else { &[] });
                data = page.len();
            }
        })
    }

    fn write_page(
        &mut self,
        flags: u16,
        count: usize,
        fill: impl FnOnce(&mut Vec<u8>),
    ) -> io::Result<u64> {
        self.page.clear();
        self.page.resize(PAGE_HEADER, 0);
        fill(&mut self.page);
        let (id, pages) = (self.next_page, self.page.len().div_ceil(PAGE));
        self.page.resize(pages * PAGE, 0);
        let mut header = &mut self.page[..PAGE_HEADER];
        header.put_u64_le(id);
        header.put_u16_le(flags);
        header.put_u16_le(count as u16);
        header.put_u32_le(pages as u32 - 1);
        self.next_page += pages as u64;
        self.out.write_all(&self.page).map(|()| id)
    }
}
