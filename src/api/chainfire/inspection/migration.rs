//! Advises what to do next in a migration from etcd.

use chainfire_proto::v1::{MemberState, MigrationStatus};

use super::problems::label;

fn status_of(member: &MemberState) -> Option<&MigrationStatus> {
    member.vitals.as_ref()?.migration.as_ref()
}

/// Returns an empty text if no migration is under way.
pub fn next_step(leader: u64, members: &[MemberState], has_problems: bool) -> String {
    let statuses = Vec::from_iter(members.iter().filter_map(|it| Some((it, status_of(it)?))));
    // Moving the leader last saves an election for each of the other members.
    let etcd = statuses.iter().filter(|(_, status)| status.is_etcd);
    match etcd.min_by_key(|(member, _)| member.id == leader) {
        _ if statuses.is_empty() => String::new(),
        _ if statuses.iter().any(|(_, status)| status.prepared_index != 0) => {
            "Finalizing is under way. If it was interrupted, run `chainfire migrate finalize` again, or wait until it is aborted".into()
        }
        _ if has_problems => "Solve the problems above before you move another member".into(),
        Some((member, _)) => {
            format!("Stop etcd on {}, and start Chainfire there with the same flags", label(member))
        }
        None => "Every member runs Chainfire. Run `chainfire migrate finalize` to turn on what only Chainfire has. Until then, `chainfire migrate rollback` returns a stopped member to etcd".into(),
    }
}
