//! A model of a mount in memory. It favours simplicity, and so recomputes every total when it is
//! needed.

use std::collections::BTreeMap;

use bytes::Bytes;
use chainfire_client::fs::{Attributes, Inode, Mount, Place, ROOT, Tree};
use chainfire_client::{Reason, Result};
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;

use super::reason;

#[derive(Clone, Debug, PartialEq)]
pub enum Op {
    /// Creates a file of this size, or for `None` a directory.
    Create(Place, Option<u64>),
    Resize(u64, u64),
    Link(u64, Place),
    Unlink(Place),
    Rename {
        from: Place,
        to: Place,
        replace: bool,
    },
}

#[derive(Clone, Debug, Default)]
pub struct Node {
    /// The size of a file, or `None` for a directory.
    pub size: Option<u64>,
    pub parents: Vec<u64>,
    pub entries: BTreeMap<Bytes, u64>,
    pub quota: [u64; 2],
}

#[derive(Clone, Debug)]
pub struct Model {
    pub nodes: BTreeMap<u64, Node>,
    pub last_id: u64,
}

type ModelResult<T> = std::result::Result<T, Reason>;

fn require(holds: bool, otherwise: Reason) -> ModelResult<()> {
    if holds { Ok(()) } else { Err(otherwise) }
}

impl Op {
    pub async fn send(self, mount: &Mount) -> Result<Inode> {
        match self {
            Self::Create(place, Some(size)) => mount.create_file(place, 0o644, size).await,
            Self::Create(place, None) => mount.create_directory(place, 0o755).await,
            Self::Resize(id, size) => mount.update(id, Attributes::default().size(size)).await,
            Self::Link(id, place) => mount.link(id, place).await,
            Self::Unlink(place) => mount.unlink(place).await,
            Self::Rename { from, to, replace: true } => mount.rename_over(from, to).await,
            Self::Rename { from, to, replace: false } => mount.rename(from, to).await,
        }
    }
}

impl Model {
    pub fn new() -> Self {
        Self { nodes: [(ROOT, Node::default())].into(), last_id: ROOT }
    }

    pub fn any_directory(&self, random: &mut StdRng) -> u64 {
        *self.nodes.iter().filter(|(_, node)| node.size.is_none()).choose(random).unwrap().0
    }

    /// Returns a random operation, which is usually valid in this tree.
    pub fn any_op(&self, random: &mut StdRng) -> Op {
        let id = *self.nodes.keys().choose(random).unwrap() + u64::from(random.gen_ratio(1, 20));
        let parent = if random.gen_ratio(1, 20) { id } else { self.any_directory(random) };
        let free = Place::new(parent, [b"abc\xff"[random.gen_range(0..4)]]);
        let taken = self
            .nodes
            .iter()
            .flat_map(|(&id, node)| node.entries.keys().map(move |name| Place::new(id, name)));
        let taken =
            taken.choose(random).filter(|_| random.gen_ratio(19, 20)).unwrap_or(free.clone());
        let size = random.gen_range(0..100);
        match random.gen_range(0..if self.nodes.len() < 25 { 12 } else { 8 }) {
            0 => Op::Resize(id, size),
            1 => Op::Link(id, free),
            2..4 => Op::Unlink(taken),
            4..8 => Op::Rename { from: taken, to: free, replace: random.r#gen() },
            _ => Op::Create(free, random.r#gen::<bool>().then_some(size)),
        }
    }

    /// Applies an operation and returns its inode's id. An operation that fails changes nothing.
    pub fn apply(&mut self, op: &Op) -> ModelResult<u64> {
        let mut next = self.clone();
        let id = next.change(op)?;
        *self = next;
        Ok(id)
    }

    fn change(&mut self, op: &Op) -> ModelResult<u64> {
        match op {
            Op::Create(place, size) => {
                require(self.occupant(place)?.is_none(), Reason::Exists)?;
                self.last_id += 1;
                self.nodes.insert(self.last_id, Node { size: *size, ..Node::default() });
                self.within_quotas(|tree| tree.relink(tree.last_id, None, Some(place)))
            }
            Op::Resize(id, size) => {
                require(self.node(*id)?.size.is_some(), Reason::IsDirectory)?;
                self.within_quotas(|tree| {
                    tree.nodes.get_mut(id).map(|node| node.size = Some(*size)).map_or(0, |()| *id)
                })
            }
            Op::Link(id, place) => {
                require(self.node(*id)?.size.is_some(), Reason::IsDirectory)?;
                require(self.occupant(place)?.is_none(), Reason::Exists)?;
                Ok(self.relink(*id, None, Some(place)))
            }
            Op::Unlink(place) => {
                let id = self.occupant(place)?.ok_or(Reason::NotFound)?;
                require(self.nodes[&id].entries.is_empty(), Reason::NotEmpty)?;
                Ok(self.relink(id, Some(place), None))
            }
            Op::Rename { from, to, replace } => {
                let (id, other) =
                    (self.occupant(from)?.ok_or(Reason::NotFound)?, self.occupant(to)?);
                require(!self.below(id).contains(&to.parent), Reason::Cycle)?;
                if let Some(other) = other {
                    require(*replace, Reason::Exists)?;
                    match [id, other].map(|id| self.nodes[&id].size.is_some()) {
                        _ if other == id => return Ok(id),
                        [true, false] => return Err(Reason::IsDirectory),
                        [false, true] => return Err(Reason::NotDirectory),
                        _ => self.change(&Op::Unlink(to.clone()))?,
                    };
                }
                self.within_quotas(|tree| tree.relink(id, Some(from), Some(to)))
            }
        }
    }

    fn relink(&mut self, id: u64, from: Option<&Place>, to: Option<&Place>) -> u64 {
        from.map(|from| self.nodes.get_mut(&from.parent).unwrap().entries.remove(&from.name));
        to.map(|to| self.nodes.get_mut(&to.parent).unwrap().entries.insert(to.name.clone(), id));
        let (parents, to) = (&mut self.nodes.get_mut(&id).unwrap().parents, to.map(|to| to.parent));
        match from.and_then(|from| parents.iter().rposition(|&parent| parent == from.parent)) {
            Some(link) => drop(parents.splice(link..=link, to)),
            None => parents.extend(to),
        }
        self.nodes.retain(|&id, node| id == ROOT || !node.parents.is_empty());
        id
    }

    fn within_quotas(&mut self, change: impl FnOnce(&mut Self) -> u64) -> ModelResult<u64> {
        let (before, id) = (self.clone(), change(self));
        for (&directory, node) in self.nodes.iter().filter(|(_, node)| node.quota != [0, 0]) {
            let (was, is) = (before.usage(directory), self.usage(directory));
            let fits = |n: usize| node.quota[n] == 0 || is[n] <= was[n].max(node.quota[n]);
            require(fits(0) && fits(1), Reason::OverQuota)?;
        }
        Ok(id)
    }

    fn node(&self, id: u64) -> ModelResult<&Node> {
        self.nodes.get(&id).ok_or(Reason::NotFound)
    }

    fn occupant(&self, place: &Place) -> ModelResult<Option<u64>> {
        let parent = self.node(place.parent)?;
        require(parent.size.is_none(), Reason::NotDirectory)?;
        Ok(parent.entries.get(&place.name).copied())
    }

    /// Returns an inode and all that can be reached from it.
    pub fn below(&self, id: u64) -> Vec<u64> {
        self.nodes[&id].entries.values().flat_map(|&child| self.below(child)).chain([id]).collect()
    }

    /// Returns the bytes and the inodes below a directory. A file counts where its first link is.
    pub fn usage(&self, directory: u64) -> [u64; 2] {
        let below = self.below(directory);
        let charged = self
            .nodes
            .values()
            .filter(|node| node.parents.first().is_some_and(|parent| below.contains(parent)));
        charged.fold([0, 0], |[bytes, inodes], node| [bytes + node.size.unwrap_or(0), inodes + 1])
    }

    pub fn assert_has(&self, inode: &Inode) {
        let Some(node) = self.nodes.get(&inode.id) else {
            return assert_eq!(inode.links, 0, "{inode:?}");
        };
        let names = self
            .nodes
            .values()
            .flat_map(|node| node.entries.values())
            .filter(|&&id| id == inode.id);
        let links = names.count() as u32 + u32::from(inode.id == ROOT);
        let size = node.size.unwrap_or(node.entries.len() as u64);
        let found = (inode.is_directory, inode.size, inode.links, &inode.parents);
        assert_eq!(found, (node.size.is_none(), size, links, &node.parents), "inode {}", inode.id);
    }

    /// Asserts that `tree` has everything that the model has below `top`, and none of the other
    /// `ids`.
    pub async fn assert_matches(&self, tree: &Tree, top: u64, ids: impl IntoIterator<Item = u64>) {
        let below = self.below(top);
        for id in ids.into_iter().filter(|id| !below.contains(id)) {
            assert_eq!(reason(tree.inode(id).await), Err(Reason::NotFound));
        }
        self.assert_has(&tree.inode(top).await.unwrap());
        for id in below.into_iter().filter(|id| self.nodes[id].size.is_none()) {
            let (mut entries, mut next) = (Vec::new(), Some(Bytes::new()));
            while let Some(after) = next {
                let page = tree.read_dir_plus(id, after, 2).await.unwrap();
                page.entries
                    .iter()
                    .for_each(|entry| self.assert_has(entry.inode.as_ref().unwrap()));
                entries.extend(page.entries.into_iter().map(|entry| (entry.name, entry.id)));
                next = page.next;
            }
            assert_eq!(entries, Vec::from_iter(self.nodes[&id].entries.clone()), "directory {id}");
        }
    }

    pub async fn assert_usage(&self, mount: &Mount) {
        for (&id, _) in self.nodes.iter().filter(|(_, node)| node.size.is_none()) {
            let usage = mount.usage(id).await.unwrap();
            assert_eq!([usage.bytes, usage.count], self.usage(id), "directory {id}");
        }
    }
}
