//! The leader lease: linearizable reads that ask no one, because no other leader can be elected.
//!
//! While the setting is on, each heartbeat carries the time at which it was sent. A follower
//! answers with a promise neither to vote nor to stand for one election timeout. The leader counts
//! a little less than that from its own reading of the time, and needs a quorum of promises.
//!
//! - A follower promises only once its backend has the setting, so that after a crash it knows
//!   that it may have promised, and abstains for as long again.
//! - A promise names the revision that turned the setting on, and serves no read of a state that
//!   has another revision there, or other members.
//! - The votes of a hand-over are exempt, so a leader that begins one has no lease in that term.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use chainfire_proto::internal::peer_message::Kind;
use chainfire_proto::internal::{LeaseTerms, PeerMessage};

use super::replica::Leadership;
use crate::store::{Members, View};

/// It exists while the setting is on.
pub const SETTING_KEY: &str = "/_chainfire/settings/leader-lease";
/// The share of a promise that the leader uses. The rest allows for clocks that differ in rate.
const TRUSTED_SHARE: f64 = 0.9;

/// The right to serve reads at `index` without a round.
#[derive(Clone)]
pub struct ReadLease {
    pub index: u64,
    pub until: Instant,
    setting: i64,
    members: Arc<Members>,
}

impl ReadLease {
    pub fn covers(&self, view: &View) -> bool {
        Arc::ptr_eq(&self.members, &view.members) && setting_in(view) == Some(self.setting)
    }
}

/// One member's side, as follower and as leader.
pub struct LeaderLease {
    me: u64,
    election_timeout: Duration,
    epoch: Instant,
    /// The revision that turned it on.
    setting: Option<i64>,
    is_setting_durable: bool,
    abstains_until: Instant,
    /// The term of `promises` and `is_void`.
    term: u64,
    /// Until when each peer's promise is trusted.
    promises: BTreeMap<u64, Instant>,
    is_void: bool,
}

impl LeaderLease {
    /// `view` must be the one that the backend holds.
    pub fn new(me: u64, election_timeout: Duration, view: &View, now: Instant) -> Self {
        let setting = setting_in(view);
        Self {
            me,
            election_timeout,
            epoch: now,
            setting,
            is_setting_durable: true,
            abstains_until: now + setting.map_or(Duration::ZERO, |_| election_timeout),
            term: 0,
            promises: BTreeMap::new(),
            is_void: false,
        }
    }

    pub fn is_on(&self) -> bool {
        self.setting.is_some()
    }

    pub fn abstains(&self, now: Instant) -> bool {
        now < self.abstains_until
    }

    pub fn observe(&mut self, view: &View) {
        let setting = setting_in(view);
        if std::mem::replace(&mut self.setting, setting) != setting {
            self.promises.clear();
        }
        self.is_setting_durable = setting <= Some(view.flushed.revision);
    }

    /// To be shown every message before it is sent, and before [`Self::held`] is next asked.
    pub fn stamp(&mut self, message: &mut PeerMessage, now: Instant) {
        match (message.kind(), self.setting) {
            (Kind::Heartbeat, Some(setting)) => {
                let sent_at_micros = (now - self.epoch).as_micros() as u64;
                message.lease = Some(LeaseTerms { setting, sent_at_micros, promised_millis: 0 });
            }
            (Kind::TimeoutNow, _) if message.term >= self.term => {
                self.enter(message.term);
                self.is_void = true;
            }
            _ => {}
        }
    }

    /// Answers a heartbeat of the leader that this member follows.
    pub fn promise(&mut self, term: u64, asked: LeaseTerms, now: Instant) -> Option<PeerMessage> {
        (self.is_setting_durable && self.setting == Some(asked.setting)).then(|| {
            self.abstains_until = now + self.election_timeout;
            let promised_millis = self.election_timeout.as_millis() as u32;
            let lease = Some(LeaseTerms { promised_millis, ..asked });
            PeerMessage { kind: Kind::Promise.into(), term, lease, ..Default::default() }
        })
    }

    /// Takes a promise made to this member, as leader of `term`.
    pub fn hear(&mut self, from: u64, term: u64, promise: LeaseTerms, now: Instant) {
        self.enter(term);
        let sent_after = Duration::from_micros(promise.sent_at_micros);
        if self.setting == Some(promise.setting) && sent_after <= now - self.epoch {
            let promised = Duration::from_millis(promise.promised_millis.into());
            let until = self.epoch + sent_after + promised.mul_f64(TRUSTED_SHARE);
            let known = self.promises.entry(from).or_insert(until);
            *known = until.max(*known);
        }
    }

    /// `index` is the commit index, if this member leads and has committed in its term.
    pub fn held(
        &self,
        leadership: Leadership,
        index: Option<u64>,
        members: &Arc<Members>,
    ) -> Option<ReadLease> {
        let (setting, index) = self.setting.zip(index)?;
        if self.is_void || leadership.term != self.term {
            return None;
        }
        // Each of them must have promised once, which shows that it has the setting.
        let others = members.voters().filter(|voter| voter.id != self.me);
        let ends = others.map(|voter| self.promises.get(&voter.id).copied());
        let mut ends = ends.collect::<Option<Vec<_>>>()?;
        ends.sort_unstable();
        let until = *ends.get(ends.len() / 2)?;
        Some(ReadLease { index, until, setting, members: members.clone() })
    }

    fn enter(&mut self, term: u64) {
        if std::mem::replace(&mut self.term, term) != term {
            self.promises.clear();
            self.is_void = false;
        }
    }
}

fn setting_in(view: &View) -> Option<i64> {
    view.mod_revision(SETTING_KEY.as_bytes())
}
