//! `--force-new-cluster`, with which one member continues alone after the loss of a quorum.

use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::{Command, Entry, HardState, LogRecord};
use prost::Message;
use tracing::warn;

use super::Error;
use crate::server::Recovered;
use crate::store::is_conf_change;

/// Commits the member's whole log, and then the removal of every other member.
///
/// etcd drops the entries that are not known to be committed. They are kept here, because the other
/// members may have acknowledged any of them to a client.
pub fn force_new_cluster(recovered: &mut Recovered) -> Result<(), Error> {
    let Recovered { identity, machine, backend, wal, log, .. } = recovered;
    machine.replay(&log.entries)?;

    let (me, members) = (identity.member_id, machine.view().members.clone());
    if log.last().index == 0 || members.find(me).is_none() {
        return Err(Error::Halted(
            "--force-new-cluster needs a member that is part of its cluster".into(),
        ));
    }
    let promotion = members.is_learner(me).then_some(Kind::PromoteMember(me));
    let removals =
        members.iter().filter(|other| other.id != me).map(|other| Kind::RemoveMember(other.id));
    // The archive of the old cluster may have entries that this member lacks.
    let new_timeline = (machine.view().timeline != 0).then_some(Kind::StartTimeline(0));
    let term = log.hard_state.term + 1;
    let entries =
        promotion.into_iter().chain(removals).chain(new_timeline).zip(log.last().index + 1..).map(
            |(kind, index)| {
                let changes_members = is_conf_change(&kind);
                let command =
                    Command { kind: Some(kind), ..Default::default() }.encode_to_vec().into();
                Entry { index, term, changes_members, command }
            },
        );
    let entries: Vec<_> = entries.collect();
    log.hard_state = HardState { term, vote: me, commit: log.last().index + entries.len() as u64 };
    wal.append(vec![LogRecord {
        restart: None,
        entries: entries.clone(),
        hard_state: Some(log.hard_state),
    }])?;

    machine.replay(&entries)?;
    log.entries.extend(entries);
    backend.commit(&machine.begin_flush())?;
    machine.end_flush(backend.reader()?);
    warn!(removed = members.len() - 1, "forced a new cluster of this member alone");
    Ok(())
}
