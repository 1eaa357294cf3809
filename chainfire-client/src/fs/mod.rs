//! File-system metadata: the names and attributes of files, without their contents.

mod mount;
mod tree;
mod types;

pub use self::mount::{Mount, ROOT};
pub use self::tree::Tree;
pub use self::types::{
    Attributes, DirEntry, DirPage, FsEvent, FsEventKind, Inode, MountInfo, Place,
};
