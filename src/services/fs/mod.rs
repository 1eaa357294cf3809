//! File-system metadata: mounts, inodes and directory entries.
//!
//! Each request is atomic. An entry is keyed by its directory's inode, so a rename changes nothing
//! below the renamed directory. An inode lists its parents, and each directory has the usage totals
//! of its subtree. A change updates the totals on its path to the root, and the journal records
//! that path for watchers.
//!
//! The contents of files are left to the data plane.

mod editor;
mod layout;
mod mounts;
mod operations;
mod service;
mod tree;

pub use self::layout::{LIVE, Layout, allow_all};
pub use self::mounts::{list_mounts, retired};
pub use self::service::FsMeta;
pub use self::tree::Tree;
