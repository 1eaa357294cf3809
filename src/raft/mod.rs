//! One member's part in a Raft group, built on tikv's raft-rs.
//!
//! The group replicates entries whose bytes it never interprets. It knows the application only
//! through [`StateMachine`], and the network only through [`Peers`]. The rest of the member uses
//! it through [`Group`].
//!
//! ```text
//! Group ──► Driver ◄──► Replica         decides, with no I/O and no clock
//!             │ ├─────► LogWriter       one write and one sync for whatever has queued
//!             │ ├─────► LogReader       old entries, for followers that are behind
//!             │ └─────► Peers           appends leave while the leader's own sync is under way
//!             └───────► StateMachine    committed entries, in order
//! ```
//!
//! # Guarantees
//!
//! - An entry reaches the state machine only when a quorum has it on disk, this member included.
//! - A proposal is appended at most once. If its fate is unknown, it is left to time out.
//! - A read index comes from a leader that confirmed its leadership after the read was requested.
//! - No message from a peer can make raft-rs panic, and every queue has a [bound](Limits).
//!
//! The group leaves out joint consensus, so members change one at a time. It sets no timeout on a
//! request either: a caller that stops waiting drops its future.
//!
//! # Departures from stock Raft
//!
//! - The configuration is derived from the members that the state machine has applied. An entry
//!   only carries a flag that says that it may change them.
//! - A follower forwards a proposal to the leader of one term, and proposes it again once that
//!   term has ended without it. See [`replica::proposals`].
//! - A follower whose leader has closed its connection and refuses another campaigns early. See
//!   [`replica::election`].
//! - A leader transfers its leadership when its log disk hangs, or its state machine is far behind.
//! - A follower whose state machine is far behind delays its acknowledgements.
//! - A follower that is far behind is paced by bytes, from the log on disk. See
//!   [`replica::catch_up`].
//! - The commit index is written only along with entries, unless it commits a change of members.
//! - A member whose log ends before an entry that it has acknowledged stops, with [`error::LogLost`].
//! - The optional [leader lease](leader_lease) is our own. raft-rs's lease-based reads are off.
//!
//! # Internals of raft-rs that we rely on
//!
//! Check these when raft-rs is upgraded. The tests in `replica/tests` and the simulation cover them.
//!
//! - Elections: we write `election_elapsed` and call `set_randomized_election_timeout` before each
//!   tick, so that timeouts follow from a seed.
//! - Flow control: `adjust_max_inflight_msgs(id, 0)` stops all appends to a follower. We read
//!   `Progress`, call `become_replicate` and `send_append`, and push empty appends into `msgs`.
//! - Reads: acknowledgements are matched by context alone, and a leader drops a ReadIndex request
//!   until it has committed an entry in its term.
//! - Changes of members: raft-rs parses the `data` of such an entry but not its `context`, drops
//!   a second change while one is pending, and lets a removed leader go on leading.
//! - Messages: term 0 means a local message, and skips the checks on terms.

mod components;
mod driver;
mod error;
mod group;
mod inputs;
mod leader_lease;
mod limits;
pub mod log_reader;
pub mod log_writer;
mod logger;
mod metrics;
mod peers;
pub mod replica;
mod state_machine;
mod status;
pub mod transport;

pub use self::components::{Components, Deps};
pub use self::driver::Driver;
pub use self::error::{Error, Result};
pub use self::group::{Group, ResponseFuture};
pub use self::inputs::Event;
pub use self::limits::Limits;
pub use self::metrics::Metrics;
pub use self::peers::Peers;
pub use self::state_machine::{
    AppliedState, CommittedEntry, LeaderLeaseSetting, ProposalId, ReceivedSnapshot, ResultSender,
    SnapshotSource, StateMachine,
};
pub use self::status::Leadership;
