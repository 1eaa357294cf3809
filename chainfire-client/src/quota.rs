//! Limits on a directory or on a tenant.

use chainfire_proto::v1;

/// The limits on a directory or on a tenant. The default has no limits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Quota {
    /// The limit on the total size of a directory's files, or of a tenant's keys and values. 0
    /// means no limit.
    pub bytes: u64,
    /// The limit on the number of a directory's inodes, or of a tenant's keys. 0 means no limit.
    pub count: u64,
}

/// What counts against a [`Quota`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// The bytes in use.
    pub bytes: u64,
    /// The inodes or keys in use.
    pub count: u64,
    /// The limits.
    pub quota: Quota,
}

impl Quota {
    /// Makes a quota. Either limit may be 0, which means no limit.
    pub fn new(bytes: u64, count: u64) -> Self {
        Self { bytes, count }
    }

    pub(crate) fn to_wire(self) -> Option<v1::Quota> {
        Some(v1::Quota { bytes: self.bytes, count: self.count })
    }
}

impl Usage {
    pub(crate) fn from_wire(usage: Option<v1::Usage>) -> Self {
        let v1::Usage { bytes, count, quota } = usage.unwrap_or_default();
        Self {
            bytes,
            count,
            quota: quota.map_or(Quota::default(), |quota| Quota::new(quota.bytes, quota.count)),
        }
    }
}
