//! Finds what is wrong with a cluster, and advises what to do about it.

use std::time::Duration;

use chainfire_proto::etcdserverpb::{AlarmMember, AlarmType};
use chainfire_proto::v1::{MemberState, Problem};
use indicatif::{HumanBytes, HumanDuration};

use crate::server::is_nearly_full;

/// A member that lags by more entries than this is reported. A smaller lag is ordinary replication.
const MAX_HEALTHY_LAG: u64 = 10_000;
/// A longer `--archive-interval` than this is reported too, since it risks as much.
const MAX_HEALTHY_ARCHIVE_LAG: Duration = Duration::from_secs(60);

const COMPACTION_ADVICE: &str =
    "Delete what is not needed and run `etcdctl compaction`, or raise --quota-backend-bytes";

/// Lists the cluster's problems, the most serious first.
pub fn find(leader: u64, members: &[MemberState], alarms: &[AlarmMember]) -> Vec<Problem> {
    let mut problems = Vec::new();
    if leader == 0 {
        problems.push(problem(
            "There is no leader, so nothing can be written",
            "Start the members that are down. If most are lost for good, restore a backup or use --force-new-cluster",
        ));
    }
    problems.extend(alarms.iter().map(|alarm| of_alarm(alarm, members)));
    problems.extend(members.iter().flat_map(|member| of_member(member, leader != 0)));
    problems
}

/// An alarm may name no current member: it names member 0 if no hash had a majority, and it stays
/// when its member is removed.
fn of_alarm(alarm: &AlarmMember, members: &[MemberState]) -> Problem {
    let id = alarm.member_id;
    let name = members.iter().find(|member| member.id == id).map(label);
    match (alarm.alarm(), name) {
        (AlarmType::Nospace, name) => problem(
            format!(
                "{} has reached its quota, so only reads and deletes work",
                name.as_deref().unwrap_or("A member")
            ),
            format!("{COMPACTION_ADVICE}. Then run `etcdctl alarm disarm`"),
        ),
        (_, Some(name)) => problem(
            format!("{name} has data that differs from the others', so writes have stopped"),
            format!("Stop it, run `chainfire member replace {id:x}`, then `etcdctl alarm disarm`"),
        ),
        (_, None) if id == 0 => problem(
            "The members' data differs and no hash has a majority, so writes have stopped",
            "Start any member that is down, and compare `etcdctl endpoint hashkv --cluster`. Replace those that differ from a majority, or else restore a backup. Then run `etcdctl alarm disarm`",
        ),
        (_, None) => problem(
            format!("The CORRUPT alarm of {id:x}, which is not a member, still stops writes"),
            "Run `etcdctl alarm disarm`",
        ),
    }
}

fn of_member(member: &MemberState, has_leader: bool) -> Vec<Problem> {
    let (name, id) = (label(member), member.id);
    let Some(vitals) = &member.vitals else {
        return vec![match member {
            MemberState { connected: true, .. } => problem(
                format!("{name} is connected, but does not report its status"),
                "It may be slow or still starting. If it runs an older release, upgrade it",
            ),
            // Without a leader, no member can be removed or replaced.
            _ if !has_leader => {
                problem(format!("{name} does not answer"), "Start it, or check its network")
            }
            _ if member.name.is_empty() => problem(
                format!("{name} was added, and has not started"),
                format!("Start it, or run `etcdctl member remove {id:x}`"),
            ),
            _ => problem(
                format!("{name} does not answer"),
                format!(
                    "Start it, or check its network. If its data is lost, run `chainfire member replace {id:x}`"
                ),
            ),
        }];
    };
    let mut problems = Vec::new();
    let migration = vitals.migration.clone().unwrap_or_default();
    if !migration.obstacle.is_empty() {
        let what = format!("Chainfire does not talk to {name}: {}", migration.obstacle);
        problems.push(problem(
            what,
            "Run that member on the right release of etcd, or move it to Chainfire",
        ));
    }
    if migration.has_diverged {
        problems.push(problem(
            format!("{name} has data that differs from etcd's, so it serves no clients"),
            "Compare `etcdctl endpoint hashkv` among the etcd members. If one differs from the rest, replace it. If not, replace this member, and report the fault",
        ));
    }
    if let Some(archive) = vitals.archive.as_ref().filter(|archive| archive.is_writer) {
        let advice = "Writes go on. The members keep their log for the archive, up to --archive-backlog-bytes, and past that it will have a gap";
        let lag = HumanDuration(Duration::from_millis(archive.lag_millis));
        if !archive.error.is_empty() {
            problems.push(problem(
                format!("{name} cannot write the archive: {}", archive.error),
                advice,
            ));
        } else if archive.lag_millis > MAX_HEALTHY_ARCHIVE_LAG.as_millis() as u64 {
            problems
                .push(problem(format!("The archive that {name} writes is {lag} behind"), advice));
        }
    }
    if vitals.disk_nearly_full {
        let free = HumanBytes(vitals.disk_free.unwrap_or(0));
        let advice = "Free space on it, or enlarge it. A member needs space for a second copy of its data, and stops when its disk is full";
        problems.push(problem(format!("{name} has only {free} free on its disk"), advice));
    }
    if member.lag > MAX_HEALTHY_LAG {
        let what = format!("{name} is {} entries behind", member.lag);
        problems.push(problem(what, "If it does not catch up, check its disk and its network"));
    }
    if vitals.quota > 0 && member.alarms.is_empty() && is_nearly_full(vitals.size, vitals.quota) {
        let percent = 100.0 * vitals.size as f64 / vitals.quota as f64;
        problems.push(problem(
            format!("{name} has used {percent:.0}% of its quota"),
            COMPACTION_ADVICE,
        ));
    }
    let is_overdue = match vitals.backup_age_seconds {
        Some(age) => age > vitals.backup_interval_seconds.saturating_mul(2).max(60),
        None => vitals.backup_failures > 0,
    };
    if is_overdue {
        let advice = "Look for \"failed to save a backup\" in its log, which gives the cause";
        problems.push(problem(format!("{name} has no recent backup"), advice));
    }
    problems
}

pub fn label(member: &MemberState) -> String {
    if member.name.is_empty() { format!("{:x}", member.id) } else { member.name.clone() }
}

fn problem(what: impl Into<String>, advice: impl Into<String>) -> Problem {
    Problem { what: what.into(), advice: advice.into() }
}

#[cfg(test)]
mod tests {
    use chainfire_proto::v1::Vitals;

    use super::*;

    #[test]
    fn each_problem_is_named_once() {
        let reported = |vitals: Vitals, lag| {
            let member =
                MemberState { name: "a".into(), vitals: Some(vitals), lag, ..Default::default() };
            Vec::from_iter(find(1, &[member], &[]).into_iter().map(|problem| problem.what))
        };
        let healthy =
            || Vitals { size: 79, quota: 100, backup_interval_seconds: 3600, ..Default::default() };
        assert_eq!(
            reported(Vitals { backup_age_seconds: Some(7200), ..healthy() }, 10_000),
            [""; 0]
        );
        assert_eq!(reported(Vitals { size: 80, ..healthy() }, 0), ["a has used 80% of its quota"]);
        assert_eq!(reported(healthy(), 10_001), ["a is 10001 entries behind"]);
        let nearly_full = Vitals { disk_nearly_full: true, disk_free: Some(5 << 20), ..healthy() };
        assert_eq!(reported(nearly_full, 0), ["a has only 5.00 MiB free on its disk"]);
        for late in [
            Vitals { backup_age_seconds: Some(7201), ..healthy() },
            Vitals { backup_failures: 1, ..healthy() },
        ] {
            assert_eq!(reported(late, 0), ["a has no recent backup"]);
        }
    }

    #[test]
    fn advice_to_replace_names_only_a_member_that_can_be_replaced() {
        let dead = [MemberState { id: 0xa, name: "a".into(), ..Default::default() }];
        let corrupt = |member_id| [AlarmMember { member_id, alarm: AlarmType::Corrupt.into() }];
        let first = |alarms: &[AlarmMember]| find(1, &dead, alarms).remove(0);
        assert!(first(&[]).advice.contains("member replace a`"));
        assert!(first(&corrupt(0xa)).advice.contains("member replace a`"));
        assert_eq!(first(&corrupt(0xb)).advice, "Run `etcdctl alarm disarm`");

        let no_majority = first(&corrupt(0));
        assert!(no_majority.what.contains("no hash has a majority"));
        for problem in find(0, &dead, &[]).iter().chain([&no_majority]) {
            assert!(!problem.advice.contains("member replace"), "{}", problem.advice);
        }
    }
}
