//! Range requests.
//!
//! A read in key order stops at its limit. A sorted read visits the whole range, but holds at most
//! twice its limit unless it sorts by value. A page does not count the range; only a whole response
//! does.

use std::ops::ControlFlow::{self, Break, Continue};

use bytes::Bytes;
use chainfire_proto::etcdserverpb::range_request::{SortOrder, SortTarget};
use chainfire_proto::etcdserverpb::{RangeRequest, RangeResponse};
use chainfire_proto::mvccpb::KeyValue;

use super::index::{MinRevisions, Version};
use super::revision::Revision;
use super::state::Mvcc;
use super::values::{NON_BLOCKING_STEPS, ReadMode};
use crate::store::error::{Error, Result};
use crate::store::key_range::KeyRange;
use crate::store::lease::LeaseId;

/// The keys chosen for a response, in its order, and whether any were left out.
type Selection = (Vec<(Bytes, Version)>, bool);

/// One Range request, to be served from one state.
#[derive(Clone, Copy)]
pub struct RangeRead<'a> {
    mvcc: &'a Mvcc,
    request: &'a RangeRequest,
    mode: ReadMode,
}

impl<'a> RangeRead<'a> {
    pub fn new(mvcc: &'a Mvcc, request: &'a RangeRequest, mode: ReadMode) -> Self {
        Self { mvcc, request, mode }
    }

    pub fn response(&self) -> Result<RangeResponse> {
        let Self { mvcc, request, .. } = *self;
        if keys(request).is_single() {
            return self.range_of_one();
        }
        let count = self.count()?;
        Ok(RangeResponse { header: mvcc.header(), count, ..self.page(usize::MAX)? })
    }

    /// Returns the response's `count`, which ignores the limit and the filters.
    pub fn count(&self) -> Result<i64> {
        let Self { mvcc, request, .. } = *self;
        let revision = self.revision_to_walk()?;
        Ok(mvcc.index.count(keys(request), revision) as i64)
    }

    /// Returns the response's `kvs` and `more`. A read in key order stops, as it would at a limit,
    /// once its keys and values exceed `max_bytes`.
    pub fn page(&self, max_bytes: usize) -> Result<RangeResponse> {
        let request = self.request;
        if keys(request).is_single() {
            return self.range_of_one();
        }
        let (found, more) = match is_in_key_order(request) {
            true => self.select_in_key_order(max_bytes)?,
            false => self.select_sorted()?,
        };
        let mut kvs = Vec::with_capacity(found.len());
        for (key, version) in found {
            kvs.push(self.requested_parts(key, version)?);
        }
        Ok(RangeResponse { kvs, more, ..Default::default() })
    }

    /// Names the feature, if any, that keeps a request from being served in pages that each
    /// continue from the last key of the page before.
    pub fn obstacle_to_streaming(request: &RangeRequest) -> Option<&'static str> {
        if request.sort_order() != SortOrder::None && !is_in_key_order(request) {
            Some("custom sort orders")
        } else {
            has_filters(request).then_some("revision filters")
        }
    }

    /// Visits, in key order, the versions that pass the filters. It visits none for `count_only`.
    pub(super) fn for_each_match(
        &self,
        mut visit: impl FnMut(&[u8], Version) -> ControlFlow<()>,
    ) -> Result<()> {
        let Self { mvcc, request, mode } = *self;
        let revision = self.revision_to_walk()?;
        if request.count_only {
            return Ok(());
        }
        let minimum = MinRevisions {
            modified: Revision(request.min_mod_revision),
            created: Revision(request.min_create_revision),
        };
        let (mut steps, limit) =
            (0, if mode == ReadMode::NonBlocking { NON_BLOCKING_STEPS } else { u64::MAX });
        mvcc.index.for_each_above(keys(request), revision, minimum, |key, version| {
            steps += 1;
            match passes_filters(request, &version) {
                _ if steps > limit => Break(()),
                true => visit(key, version),
                false => Continue(()),
            }
        });
        if steps > limit { Err(Error::WouldBlock) } else { Ok(()) }
    }

    /// Returns the revision to read at. A walk at an old revision may have to step over every later
    /// change, so a non-blocking read does not begin one if there are many.
    fn revision_to_walk(&self) -> Result<Revision> {
        let Self { mvcc, request, mode } = *self;
        let revision = mvcc.check_read_revision(Revision(request.revision))?;
        let is_old = revision < mvcc.revision
            && !keys(request).is_single()
            && mvcc.index.has_more_changes_than(NON_BLOCKING_STEPS, revision);
        if mode == ReadMode::NonBlocking && is_old { Err(Error::WouldBlock) } else { Ok(revision) }
    }

    fn range_of_one(&self) -> Result<RangeResponse> {
        let Self { mvcc, request, mode } = *self;
        let revision = mvcc.check_read_revision(Revision(request.revision))?;
        let found = mvcc.index.get(&request.key, revision);
        let mut kvs = Vec::new();
        if let Some(version) =
            found.filter(|found| !request.count_only && passes_filters(request, found))
        {
            let key = Bytes::copy_from_slice(&request.key);
            let kv = self.requested_parts(key, version)?;
            if mode == ReadMode::Blocking && !request.keys_only && revision == mvcc.revision {
                mvcc.values.cache(&version, &kv.value);
            }
            kvs = vec![kv];
        }
        Ok(RangeResponse { header: mvcc.header(), kvs, more: false, count: found.is_some().into() })
    }

    /// Returns a key with its metadata, and with its value unless the request is `keys_only`.
    fn requested_parts(&self, key: Bytes, mut version: Version) -> Result<KeyValue> {
        let Self { mvcc, request, mode } = *self;
        if !request.keys_only {
            return mvcc.values.key_value(key, &version, mode);
        }
        if request.sort_target() != SortTarget::Value {
            // etcd serves such requests from its index, which does not hold the lease.
            version.lease = LeaseId::NONE;
        }
        Ok(version.key_value(key, Bytes::new()))
    }

    fn select_in_key_order(&self, max_bytes: usize) -> Result<Selection> {
        let request = self.request;
        let (mut found, mut size, mut more) = (Vec::new(), 0, false);
        self.for_each_match(|key, version| {
            more = found.len() == limit(request) || size > max_bytes;
            if more {
                return Break(());
            }
            size += key.len() + if request.keys_only { 0 } else { version.value_length as usize };
            found.push((Bytes::copy_from_slice(key), version));
            Continue(())
        })?;
        Ok((found, more))
    }

    /// Sorts by the request's target. Ties stay in key order, as they do in etcd for short lists.
    fn select_sorted(&self) -> Result<Selection> {
        let Self { mvcc, request, mode } = *self;
        let (target, descends) =
            (request.sort_target(), request.sort_order() == SortOrder::Descend);
        // No value is known during the walk, so a sort by value can rule out no key.
        let kept = if target == SortTarget::Value { usize::MAX } else { limit(request) };
        let (mut ranked, mut seen, mut last_kept) = (Vec::new(), 0, None);
        let candidates = sort_candidates(request);
        self.for_each_match(|key, version| {
            seen += 1;
            let rank = match target {
                SortTarget::Key | SortTarget::Value => seen as i64,
                SortTarget::Version => version.version,
                SortTarget::Create => version.create_revision.0,
                SortTarget::Mod => version.mod_revision.0,
            };
            let rank = if descends { !rank } else { rank };
            if last_kept.is_none_or(|last| rank < last) {
                ranked.push((rank, Bytes::copy_from_slice(key), version));
            }
            if ranked.len() / 2 == kept {
                ranked.sort_by_key(|&(rank, ..)| rank);
                ranked.truncate(kept);
                last_kept = ranked.last().map(|&(rank, ..)| rank);
            }
            if seen == candidates { Break(()) } else { Continue(()) }
        })?;
        if target == SortTarget::Value {
            let mut valued = Vec::with_capacity(ranked.len());
            for entry @ (_, _, version) in ranked {
                valued.push((mvcc.value(&version, mode)?, entry));
            }
            valued.sort_by(|(a, _), (b, _)| if descends { b.cmp(a) } else { a.cmp(b) });
            ranked = valued.into_iter().map(|(_, entry)| entry).collect();
        } else {
            ranked.sort_by_key(|&(rank, ..)| rank);
        }
        let found = ranked.into_iter().take(limit(request)).map(|(_, key, version)| (key, version));
        Ok((found.collect(), seen > limit(request)))
    }
}

fn keys(request: &RangeRequest) -> KeyRange<'_> {
    KeyRange::new(&request.key, &request.range_end)
}

pub(super) fn limit(request: &RangeRequest) -> usize {
    if request.limit > 0 { request.limit as usize } else { usize::MAX }
}

pub(super) fn is_in_key_order(request: &RangeRequest) -> bool {
    request.sort_target() == SortTarget::Key && request.sort_order() != SortOrder::Descend
}

/// Returns how many keys a sort looks at. With no stated order and no filter, etcd sorts only the
/// first `limit + 1` keys, whatever the target.
pub(super) fn sort_candidates(request: &RangeRequest) -> usize {
    match request.sort_order() == SortOrder::None && !has_filters(request) {
        true => limit(request).saturating_add(1),
        false => usize::MAX,
    }
}

fn has_filters(request: &RangeRequest) -> bool {
    (request.min_mod_revision, request.max_mod_revision) != (0, 0)
        || (request.min_create_revision, request.max_create_revision) != (0, 0)
}

fn passes_filters(request: &RangeRequest, version: &Version) -> bool {
    let within =
        |revision: Revision, min: i64, max: i64| revision >= min && (max == 0 || revision <= max);
    within(version.mod_revision, request.min_mod_revision, request.max_mod_revision)
        && within(version.create_revision, request.min_create_revision, request.max_create_revision)
}
