//! The leader lease: linearizable reads without a ReadIndex round, for as long as no other leader
//! can be elected.
//!
//! While the setting is on, each heartbeat carries the time at which it was sent. A follower
//! responds with a promise neither to vote nor to campaign for one election timeout. The leader
//! trusts a promise for a little less than that, counted on its own clock from the heartbeat, and
//! needs promises from a quorum.
//!
//! - A follower promises only once it has flushed the setting. After a crash it therefore knows
//!   that it may have promised, and abstains for one more election timeout.
//! - A promise names the version of the setting. The lease serves no read from a state that has
//!   another version of the setting, or other members.
//! - The votes of a leadership transfer are exempt from the promise, so a leader that begins a
//!   transfer has no lease for the rest of its term.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use chainfire_proto::internal::peer_message::Kind;
use chainfire_proto::internal::{LeaseTerms, PeerMessage};

use super::state_machine::AppliedState;
use crate::ids::{LogIndex, MemberId, Term};
use crate::store::Members;

/// The part of a promise that the leader uses. The rest allows for clocks that differ in rate.
const TRUSTED_FRACTION: f64 = 0.9;

/// The right to use `index` as a read index, without a round, until `until`.
#[derive(Clone)]
pub struct ValidLeaderLease {
    pub index: LogIndex,
    pub until: Instant,
    setting: i64,
    members: Arc<Members>,
}

impl ValidLeaderLease {
    /// Returns whether the lease is valid for a state with these members and this version of
    /// the setting.
    pub fn covers(&self, members: &Arc<Members>, setting: Option<i64>) -> bool {
        Arc::ptr_eq(&self.members, members) && setting == Some(self.setting)
    }
}

/// The promises that this member has made as a follower, and received as the leader.
pub struct LeaderLease {
    member_id: MemberId,
    election_timeout: Duration,
    /// The times in heartbeats count from here.
    epoch: Instant,
    /// The version of the setting, while it is on.
    setting: Option<i64>,
    is_setting_flushed: bool,
    abstains_until: Instant,
    /// The term to which `promises` and `has_begun_transfer` belong.
    term: Term,
    /// The time until which each peer's promise is trusted.
    promises: BTreeMap<MemberId, Instant>,
    has_begun_transfer: bool,
}

impl LeaderLease {
    /// `applied` must be the state that recovery loaded.
    pub fn new(
        member_id: MemberId,
        election_timeout: Duration,
        applied: &AppliedState,
        now: Instant,
    ) -> Self {
        let setting = applied.leader_lease.map(|setting| setting.version);
        Self {
            member_id,
            election_timeout,
            epoch: now,
            setting,
            is_setting_flushed: true,
            abstains_until: now + setting.map_or(Duration::ZERO, |_| election_timeout),
            term: Term(0),
            promises: BTreeMap::new(),
            has_begun_transfer: false,
        }
    }

    pub fn is_on(&self) -> bool {
        self.setting.is_some()
    }

    /// Returns whether a promise keeps this member from voting and from campaigning.
    pub fn is_bound_by_leader_lease(&self, now: Instant) -> bool {
        now < self.abstains_until
    }

    pub fn handle_applied(&mut self, applied: &AppliedState) {
        let setting = applied.leader_lease.map(|setting| setting.version);
        if std::mem::replace(&mut self.setting, setting) != setting {
            self.promises.clear();
        }
        self.is_setting_flushed = applied.leader_lease.is_none_or(|setting| setting.is_flushed);
    }

    /// Adds the request for a promise to a heartbeat. It must see every message before that is
    /// sent, and before [`Self::read_lease`] is next called.
    pub fn handle_outgoing(&mut self, message: &mut PeerMessage, now: Instant) {
        match (message.kind(), self.setting) {
            (Kind::Heartbeat, Some(setting)) => {
                let sent_at_micros = (now - self.epoch).as_micros() as u64;
                message.lease = Some(LeaseTerms { setting, sent_at_micros, promised_millis: 0 });
            }
            (Kind::TimeoutNow, _) if self.term <= message.term => {
                self.set_term(Term(message.term));
                self.has_begun_transfer = true;
            }
            _ => {}
        }
    }

    /// Returns the promise, if any, with which to respond to a heartbeat of the current leader.
    pub fn handle_heartbeat(
        &mut self,
        term: Term,
        requested: LeaseTerms,
        now: Instant,
    ) -> Option<PeerMessage> {
        (self.is_setting_flushed && self.setting == Some(requested.setting)).then(|| {
            self.abstains_until = now + self.election_timeout;
            let promised_millis = self.election_timeout.as_millis() as u32;
            let lease = Some(LeaseTerms { promised_millis, ..requested });
            PeerMessage { kind: Kind::Promise.into(), term: term.0, lease, ..Default::default() }
        })
    }

    /// Records a promise that was made to this member as the leader of `term`.
    pub fn handle_promise(
        &mut self,
        from: MemberId,
        term: Term,
        promise: LeaseTerms,
        now: Instant,
    ) {
        self.set_term(term);
        let sent_after = Duration::from_micros(promise.sent_at_micros);
        if self.setting == Some(promise.setting) && sent_after <= now - self.epoch {
            let promised = Duration::from_millis(promise.promised_millis.into());
            let until = self.epoch + sent_after + promised.mul_f64(TRUSTED_FRACTION);
            let known = self.promises.entry(from).or_insert(until);
            *known = until.max(*known);
        }
    }

    /// Returns the lease that the promises amount to, which may have ended already. `index` is
    /// the commit index, if this member is the leader of `term` and has committed an entry in it.
    pub fn read_lease(
        &self,
        term: Term,
        index: Option<LogIndex>,
        members: &Arc<Members>,
    ) -> Option<ValidLeaderLease> {
        let (setting, index) = self.setting.zip(index)?;
        if self.has_begun_transfer || term != self.term {
            return None;
        }
        // Every other voter must have promised at least once, which shows that it has the setting.
        let others = members.voters().filter(|voter| self.member_id != voter.id);
        let ends = others.map(|voter| self.promises.get(&MemberId(voter.id)).copied());
        let mut ends = ends.collect::<Option<Vec<_>>>()?;
        ends.sort_unstable();
        let until = *ends.get(ends.len() / 2)?;
        Some(ValidLeaderLease { index, until, setting, members: members.clone() })
    }

    fn set_term(&mut self, term: Term) {
        if std::mem::replace(&mut self.term, term) != term {
            self.promises.clear();
            self.has_begun_transfer = false;
        }
    }
}
