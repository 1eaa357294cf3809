//! One member's part in a Raft group, built on tikv's raft-rs.
//!
//! The group replicates entries whose bytes it never interprets. It knows the application only
//! through [`StateMachine`] and the store's `Members` type, and the network only through [`Peers`].
//! The rest of the member uses it through [`Group`].
//!
//! ```text
//! Group ──► Driver ◄──► Replica         the Raft logic, without I/O or a clock
//!             │ ├─────► LogWriter       one write and one sync for whatever has queued
//!             │ ├─────► LogReader       old entries, for followers that are behind
//!             │ └─────► Peers           sends appends in parallel with the leader's own sync
//!             └───────► StateMachine    committed entries, in order
//! ```
//!
//! # Guarantees
//!
//! - An entry reaches the state machine only when a quorum has it on disk, this member included.
//! - A proposal is committed at most once. If this member cannot tell whether it was committed, the
//!   request times out.
//! - A read index comes from a leader that confirmed its leadership after the read was requested.
//! - No message from a peer can make raft-rs panic, and every queue has a [limit](Limits).
//!
//! Joint consensus is not supported, so members change one at a time. Requests have no timeout
//! here. The caller sets one, and drops its future when it stops waiting.
//!
//! # Departures from stock Raft
//!
//! - The configuration is derived from the members that the state machine has applied. A
//!   configuration change is an ordinary command whose entry has `changes_members` set. It carries
//!   no `ConfChange`.
//! - A follower tags each forwarded proposal with the current term, and the leader appends it only
//!   in that term. If the term ends without the proposal being committed, the follower proposes it
//!   again. See [`replica::proposals`].
//! - A follower campaigns early if the leader's connection has closed and reconnecting is refused.
//!   See [`replica::election`].
//! - A leader transfers its leadership when its log disk hangs, or its state machine is far behind.
//! - A follower whose state machine is far behind delays its acknowledgements.
//! - The leader reads entries for a lagging follower from the log on disk, and limits the bytes in
//!   flight to it. See [`replica::catch_up`].
//! - A new commit index alone causes no write, unless it commits a configuration change. It is
//!   saved with the next record.
//! - A member stops with [`error::LogLost`] if it finds that it has lost entries that it had
//!   acknowledged.
//! - The optional [leader lease](leader_lease) is our own. raft-rs's lease-based reads are off.
//!
//! # Internals of raft-rs that we rely on
//!
//! Check these when raft-rs is upgraded. The tests in `replica/tests` and the simulation cover them.
//!
//! - Elections: we write `election_elapsed` and call `set_randomized_election_timeout` before each
//!   tick, so that a seed determines the timeouts.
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
    AppliedState, CommittedEntry, LeaderLeaseSetting, ReceivedSnapshot, ResultSender,
    SnapshotSource, StateMachine,
};
pub use self::status::Leadership;
