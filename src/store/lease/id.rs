//! The id of a lease.

/// The id of a lease. Protobuf messages carry it as a plain `i64`, from which it converts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LeaseId(pub i64);

impl LeaseId {
    /// The lease id of a key that has no lease.
    pub const NONE: Self = Self(0);

    /// Returns the key of the lease's row, both in the backend and in etcd's database.
    pub fn to_be_bytes(self) -> [u8; 8] {
        self.0.to_be_bytes()
    }
}

impl From<i64> for LeaseId {
    fn from(id: i64) -> Self {
        Self(id)
    }
}
