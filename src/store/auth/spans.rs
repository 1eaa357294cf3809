//! The sets of keys that permissions cover.

use std::ops::Bound;

use bytes::Bytes;
use chainfire_proto::authpb::Permission;

use crate::store::key_range::{End, KeyRange};

/// A set of keys, as ranges that are in order and that neither overlap nor touch.
pub struct Spans(Vec<(Bytes, End)>);

impl Spans {
    pub fn of<'a>(permissions: impl Iterator<Item = &'a Permission>) -> Self {
        let span = |Permission { key, range_end, .. }: &Permission| {
            (key.clone(), End::of(KeyRange::new(key, range_end)))
        };
        let mut spans: Vec<_> = permissions.map(span).collect();
        spans.sort();
        spans.dedup_by(|(start, end), (_, earlier_end)| {
            let joins = End::Before(start.clone()) <= *earlier_end;
            if joins && end > earlier_end {
                *earlier_end = end.clone();
            }
            joins
        });
        Self(spans)
    }

    /// Whether the set holds every key of `range`. Spans never touch, so one span must hold them
    /// all.
    pub fn cover(&self, range: KeyRange) -> bool {
        let started = self.0.partition_point(|(start, _)| &start[..] <= range.key);
        let Some((_, end)) = self.0[..started].last() else { return false };
        end.is_past(range.key)
            && match (end, range.upper()) {
                (End::Open, _) | (_, Bound::Included(_)) => true,
                (End::Before(end), Bound::Excluded(wanted)) => &end[..] >= wanted,
                (End::Before(_), Bound::Unbounded) => false,
            }
    }
}
