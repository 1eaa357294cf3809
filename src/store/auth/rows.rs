//! A backend table that is also held whole in memory.

use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;

use chainfire_proto::authpb::{Role, User};
use chainfire_proto::internal::TokenRow;
use prost::Message;

use crate::storage;
use crate::storage::backend::{Batch, Reader, Table};
use crate::store::rows::decode;
use crate::store::tree::Tree;

/// The message that each row of a table holds.
pub trait Row: Message + Default {
    const TABLE: Table;
}

impl Row for User {
    const TABLE: Table = Table::Users;
}

impl Row for Role {
    const TABLE: Table = Table::Roles;
}

impl Row for TokenRow {
    const TABLE: Table = Table::Tokens;
}

/// The rows of one table. Each change is made both here and in the given batch.
pub struct Rows<R> {
    tree: Tree<Arc<R>>,
    len: usize,
}

impl<R> Clone for Rows<R> {
    fn clone(&self) -> Self {
        Self { tree: self.tree.clone(), len: self.len }
    }
}

impl<R: Row> Rows<R> {
    pub fn load(reader: &Reader) -> storage::Result<Self> {
        let mut rows = Self { tree: Tree::default(), len: 0 };
        reader
            .for_each(R::TABLE, |key, row| decode(reader, row).map(|row| rows.insert(key, row)))?;
        Ok(rows)
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, key: &[u8]) -> Option<&R> {
        self.tree.get(key).map(Arc::as_ref)
    }

    pub fn for_each(&self, mut visit: impl FnMut(&[u8], &R)) {
        self.tree.scan(&[], |key, row| {
            visit(key, row);
            Continue(())
        });
    }

    /// Returns the keys in order, for a table whose keys are text.
    pub fn names(&self) -> Vec<String> {
        let mut names = Vec::with_capacity(self.len);
        self.for_each(|name, _| names.push(String::from_utf8_lossy(name).into_owned()));
        names
    }

    pub fn put(&mut self, key: &[u8], row: &R, batch: &mut Batch) {
        // Decode a fresh copy, since a command's bytes would pin the buffer that they arrived in.
        let encoded = batch.put(R::TABLE, key, &row.encode_to_vec());
        self.insert(key, R::decode(&encoded[..]).expect("it was just encoded"));
    }

    pub fn remove(&mut self, key: &[u8], batch: &mut Batch) {
        if self.tree.remove(key).is_some() {
            self.len -= 1;
            batch.delete(R::TABLE, key);
        }
    }

    pub fn remove_first(&mut self, batch: &mut Batch) {
        let mut first = Vec::new();
        self.tree.scan(&[], |key, _| {
            first.extend(key);
            Break(())
        });
        self.remove(&first, batch);
    }

    pub fn remove_where(&mut self, test: impl Fn(&R) -> bool, batch: &mut Batch) {
        self.clone().for_each(|key, row| {
            if test(row) {
                self.remove(key, batch);
            }
        });
    }

    fn insert(&mut self, key: &[u8], row: R) {
        self.len += usize::from(self.tree.insert(key, Arc::new(row)).is_none());
    }
}
