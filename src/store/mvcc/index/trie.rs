//! A persistent map whose keys are numbers that lie close together.
//!
//! A clone takes constant time, and a lookup follows one pointer for every five bits of the
//! greatest number that the map has held.

use std::sync::Arc;

const BITS: u32 = 5;
const WIDTH: usize = 1 << BITS;

#[derive(Clone, Default)]
pub struct Trie<T> {
    root: Node<T>,
    /// The number of branches on the path to an item.
    levels: u32,
}

#[derive(Clone, Default)]
enum Node<T> {
    #[default]
    Empty,
    Item(Arc<T>),
    /// At least one child is not empty.
    Branch(Arc<[Node<T>; WIDTH]>),
}

impl<T: Clone> Trie<T> {
    pub fn get(&self, number: u64) -> Option<&T> {
        let mut node = self.reaches(number).then_some(&self.root)?;
        for level in (0..self.levels).rev() {
            let Node::Branch(children) = node else { return None };
            node = &children[slot(number, level)];
        }
        if let Node::Item(item) = node { Some(item) } else { None }
    }

    pub fn insert(&mut self, number: u64, item: T) {
        while !self.reaches(number) {
            let lower = std::mem::take(&mut self.root);
            self.root.set(0, 1, lower);
            self.levels += 1;
        }
        self.root.set(number, self.levels, Node::Item(Arc::new(item)));
    }

    pub fn remove(&mut self, number: u64) {
        if self.reaches(number) {
            self.root.set(number, self.levels, Node::Empty);
        }
    }

    fn reaches(&self, number: u64) -> bool {
        number.unbounded_shr(BITS * self.levels) == 0
    }
}

impl<T: Clone> Node<T> {
    /// Replaces the node that lies `levels` below this one.
    fn set(&mut self, number: u64, levels: u32, node: Self) {
        let Some(level) = levels.checked_sub(1) else { return *self = node };
        let mut children = match std::mem::take(self) {
            Self::Branch(children) => children,
            _ => Arc::default(),
        };
        Arc::make_mut(&mut children)[slot(number, level)].set(number, level, node);
        if children.iter().any(|child| !matches!(child, Self::Empty)) {
            *self = Self::Branch(children);
        }
    }
}

fn slot(number: u64, level: u32) -> usize {
    (number >> (BITS * level)) as usize % WIDTH
}
