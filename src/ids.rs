//! Distinct types for member ids, terms and log indexes, so that one cannot be passed as another.
//!
//! Protobuf messages and raft-rs carry plain integers. Each type converts from those and compares
//! with them, but not with the other two types.

use std::cmp::Ordering;
use std::fmt;

macro_rules! number {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u64);

        impl From<u64> for $name {
            fn from(number: u64) -> Self {
                Self(number)
            }
        }

        impl PartialEq<u64> for $name {
            fn eq(&self, other: &u64) -> bool {
                self.0 == *other
            }
        }

        impl PartialOrd<u64> for $name {
            fn partial_cmp(&self, other: &u64) -> Option<Ordering> {
                self.0.partial_cmp(other)
            }
        }
    };
}

number! {
    /// The id of a member. It is displayed in hexadecimal, as etcd displays it.
    MemberId
}

number! {
    /// A Raft term.
    Term
}

number! {
    /// The index of an entry in the Raft log.
    LogIndex
}

impl MemberId {
    /// The id that no member has. It stands for a leader that is not known.
    pub const NONE: Self = Self(0);
}

impl fmt::Display for MemberId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        fmt::LowerHex::fmt(&self.0, formatter)
    }
}
