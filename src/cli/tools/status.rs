//! `chainfire status` summarizes the members of a cluster and its problems.

use std::time::Duration;

use chainfire_proto::v1::{ArchiveStatus, MemberState, OverviewResponse};
use indicatif::{HumanBytes, HumanDuration};

use super::error::ToolResult;
use super::output::{Format, Table, descriptor, row, to_json};
use crate::archive::TimelineId;
use crate::cli::logging::one_line;
use crate::history::format_time;

pub fn describe(overview: &OverviewResponse, format: Format) -> ToolResult<String> {
    if format == Format::Json {
        return Ok(to_json(&descriptor("chainfire.v1.OverviewResponse"), overview)? + "\n");
    }
    let header = overview.header.unwrap_or_default();
    let titles = ["id", "name", "role", "lag", "size", "disk", "alarms", "last_backup", "version"];
    let members = overview.members.iter().map(|member| line(member, overview.leader));
    let mut text = format!(
        "Cluster {:x}, at revision {} and in term {}\n\n{}\n",
        header.cluster_id,
        header.revision,
        header.raft_term,
        Table::new(titles, members).render(format),
    );
    let archives = overview.members.iter().filter_map(|it| it.vitals.as_ref()?.archive.as_ref());
    text.extend(archives.filter(|it| it.timeline != 0).map(archive).take(1));
    for problem in &overview.problems {
        text += &format!("! {}.\n  {}.\n", one_line(&problem.what), problem.advice);
    }
    if overview.problems.is_empty() {
        text += "All is well.\n";
    }
    if !overview.next_step.is_empty() {
        text +=
            &format!("\nA migration from etcd is under way.\n{}", verification(&overview.members));
        text += &format!("Next: {}.\n", one_line(&overview.next_step));
    }
    Ok(text)
}

/// Describes each member's latest comparison with etcd.
fn verification(members: &[MemberState]) -> String {
    let line = |member: &MemberState| {
        let status = member.vitals.as_ref()?.migration.as_ref()?;
        let (name, revision) = (one_line(&member.name), status.verified_revision);
        (revision != 0 && !status.has_diverged)
            .then(|| format!("The hash of {name} equalled etcd's at revision {revision}.\n"))
    };
    members.iter().filter_map(line).collect()
}

fn archive(status: &ArchiveStatus) -> String {
    let (timeline, lag) = (TimelineId(status.timeline), status.lag_millis as f64 / 1000.0);
    let window = match status.first_revision {
        0 => "has no base yet".to_owned(),
        first => format!(
            "can restore from revision {first} ({}) to {} ({})",
            format_time(status.first_time),
            status.last_revision.max(first),
            format_time(status.last_time.max(status.first_time)),
        ),
    };
    let gap = if status.follows_gap { " It has a gap before that." } else { "" };
    format!("The archive's timeline {timeline} {window}, and is {lag:.1} s behind.{gap}\n\n")
}

fn line(member: &MemberState, leader: u64) -> [serde_json::Value; 9] {
    let role = match member {
        MemberState { connected: false, .. } => "down",
        MemberState { learner: true, .. } => "learner",
        _ if member.id == leader => "leader",
        _ => "follower",
    };
    let version = member.vitals.as_ref().map(|status| match &status.migration {
        Some(migration) if !migration.is_etcd => format!("Chainfire {}", status.version),
        _ => status.version.clone(),
    });
    // An etcd member reports only its version.
    let status =
        member.vitals.as_ref().filter(|it| !it.migration.as_ref().is_some_and(|it| it.is_etcd));
    let size = status.map(|status| match status.quota {
        0 => HumanBytes(status.size).to_string(),
        quota => format!("{} of {}", HumanBytes(status.size), HumanBytes(quota)),
    });
    let disk = status.filter(|status| status.disk_used > 0).map(|status| match status.disk_free {
        Some(free) => format!("{}, {} free", HumanBytes(status.disk_used), HumanBytes(free)),
        None => HumanBytes(status.disk_used).to_string(),
    });
    let backup = status.map(|status| match status.backup_age_seconds {
        Some(age) => format!("{} ago", HumanDuration(Duration::from_secs(age))),
        None if status.backup_interval_seconds == 0 => "not scheduled".into(),
        None => "none yet".into(),
    });
    let alarms = Some(&member.alarms).filter(|alarms| !alarms.is_empty());
    let lag = status.map(|_| member.lag);
    row![format!("{:x}", member.id), member.name, role, lag, size, disk, alarms, backup, version]
}
