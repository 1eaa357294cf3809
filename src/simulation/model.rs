//! What the store should hold and return, computed in the simplest way. It shares no code with
//! [`crate::store`], and knows only the requests that the simulation makes.

use std::collections::BTreeMap;
use std::rc::Rc;

use bytes::Bytes;
use chainfire_proto::etcdserverpb::compare::TargetUnion;
use chainfire_proto::etcdserverpb::request_op::Request;
use chainfire_proto::etcdserverpb::response_op::Response;
use chainfire_proto::etcdserverpb::{PutRequest, TxnRequest};
use chainfire_proto::internal::Position;
use chainfire_proto::internal::command::Kind;
use chainfire_proto::mvccpb::event::EventType;
use chainfire_proto::mvccpb::{Event, KeyValue};

use crate::store::{Output, Refusal};

#[derive(Clone)]
pub struct State {
    pub revision: i64,
    pub compacted: i64,
    pub keys: Rc<BTreeMap<Bytes, KeyValue>>,
    /// The index of each lease's grant.
    pub leases: BTreeMap<i64, u64>,
}

/// The keys that a command read, or that it replaced, in order.
pub type KeysOrRefusal = Result<Vec<KeyValue>, Refusal>;

/// The application of one command.
pub struct Step<'a> {
    pub state: &'a mut State,
    pub at: Position,
    pub events: &'a mut Vec<Event>,
    /// The revision that its changes get.
    pub revision: i64,
}

impl Default for State {
    fn default() -> Self {
        Self { revision: 1, compacted: -1, keys: Rc::default(), leases: BTreeMap::new() }
    }
}

impl Step<'_> {
    pub fn take(mut self, kind: &Kind) -> KeysOrRefusal {
        match *kind {
            Kind::Put(ref put) => return self.put(put),
            Kind::Txn(ref txn) => return self.txn(txn),
            Kind::DeleteRange(ref range) => {
                return Ok(self.delete(|kv| covers(&range.key, &range.range_end, &kv.key)));
            }
            Kind::Compact(at) if at <= self.state.compacted => return Err(Refusal::Compacted),
            Kind::Compact(at) if at > self.state.revision => return Err(Refusal::FutureRevision),
            Kind::Compact(at) => self.state.compacted = at,
            Kind::GrantLease(ref grant) if self.state.leases.contains_key(&grant.id) => {
                return Err(Refusal::LeaseExists);
            }
            Kind::GrantLease(ref grant) => drop(self.state.leases.insert(grant.id, self.at.index)),
            Kind::RevokeLease(id) => self.revoke(id)?,
            Kind::ReviewLeases(ref review) if review.term == self.at.term => {
                for &id in &review.expired {
                    if self.state.leases.get(&id).is_some_and(|&granted| granted <= review.as_of) {
                        self.revoke(id)?;
                        self.revision = self.state.revision + 1;
                    }
                }
            }
            _ => {}
        }
        Ok(Vec::new())
    }

    fn put(&mut self, PutRequest { key, value, lease, .. }: &PutRequest) -> KeysOrRefusal {
        if *lease != 0 && !self.state.leases.contains_key(lease) {
            return Err(Refusal::LeaseNotFound);
        }
        let old = self.state.keys.get(key).cloned();
        let new = KeyValue {
            key: key.clone(),
            value: value.clone(),
            lease: *lease,
            create_revision: old.as_ref().map_or(self.revision, |old| old.create_revision),
            mod_revision: self.revision,
            version: old.as_ref().map_or(1, |old| old.version + 1),
        };
        Rc::make_mut(&mut self.state.keys).insert(key.clone(), new.clone());
        self.record(EventType::Put, new, old.clone());
        Ok(Vec::from_iter(old))
    }

    /// Kubernetes' update, but for more keys: put if a key is unchanged, and otherwise read it.
    fn txn(&mut self, txn: &TxnRequest) -> KeysOrRefusal {
        let current = self.state.keys.get(&txn.compare[0].key).cloned();
        let modified = current.as_ref().map_or(0, |kv| kv.mod_revision);
        if txn.compare[0].target_union != Some(TargetUnion::ModRevision(modified)) {
            return Ok(Vec::from_iter(current));
        }
        let mut replaced = Vec::new();
        for operation in &txn.success {
            let Some(Request::RequestPut(put)) = &operation.request else { unreachable!() };
            replaced.extend(self.put(put)?);
        }
        Ok(replaced)
    }

    fn revoke(&mut self, id: i64) -> Result<(), Refusal> {
        self.state.leases.remove(&id).ok_or(Refusal::LeaseNotFound)?;
        self.delete(|kv| kv.lease == id);
        Ok(())
    }

    fn delete(&mut self, is_deleted: impl Fn(&KeyValue) -> bool) -> Vec<KeyValue> {
        let doomed = Vec::from_iter(self.state.keys.values().filter(|kv| is_deleted(kv)).cloned());
        for old in &doomed {
            Rc::make_mut(&mut self.state.keys).remove(&old.key);
            let (key, mod_revision) = (old.key.clone(), self.revision);
            let tombstone = KeyValue { key, mod_revision, ..Default::default() };
            self.record(EventType::Delete, tombstone, Some(old.clone()));
        }
        doomed
    }

    fn record(&mut self, kind: EventType, kv: KeyValue, prev_kv: Option<KeyValue>) {
        self.state.revision = self.revision;
        self.events.push(Event { r#type: kind.into(), kv: Some(kv), prev_kv });
    }
}

pub fn covers(start: &[u8], end: &[u8], key: &[u8]) -> bool {
    if end.is_empty() { key == start } else { start <= key && key < end }
}

/// A member's output, in the form of [`KeysOrRefusal`].
pub fn keys_in(output: Output) -> Vec<KeyValue> {
    let Output::Kv(response) = output else { return Vec::new() };
    match response {
        Response::ResponsePut(put) => Vec::from_iter(put.prev_kv),
        Response::ResponseRange(range) => range.kvs,
        Response::ResponseDeleteRange(delete) => delete.prev_kvs,
        Response::ResponseTxn(txn) => {
            let parts = txn.responses.into_iter().filter_map(|part| part.response);
            parts.flat_map(|part| keys_in(Output::Kv(part))).collect()
        }
    }
}
