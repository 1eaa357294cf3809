//! The findings about a running cluster.

use std::collections::{BTreeMap, BTreeSet};

use chainfire_client::{Error, Member};

use super::member::{label, report_lease_checkpoints, report_v2_keys};
use super::report::{Blocks, Check, MemberRow, Report};
use super::survey::{ReservedKeys, Server, Survey};
use crate::etcd::{Minor, UnmatchedRelease, Version};
use crate::node::preflight::EtcdMember;
use crate::store::RESERVED_PREFIX;

/// The oldest release whose snapshots and data directories Chainfire reads.
const OLDEST_READABLE: Version = Version::new(3, 4, 0);

/// Adds the findings of `survey`. `local` is the member whose flags and files have been checked.
pub fn check(survey: &Survey, local: Option<&EtcdMember>, report: &mut Report) {
    report.members = survey.members.iter().map(|(member, server)| row(member, server)).collect();
    check_members(survey, report);
    if let Some(local) = local {
        check_belongs(survey, local, report);
    }
    check_versions(survey, report);
    check_downgrade(survey, report);
    check_alarms(survey, report);
    check_v2_keys(survey, local, report);
    check_gates(survey, local, report);
    match &survey.reserved {
        Ok(reserved) => check_reserved_keys(survey, reserved, report),
        Err(error) => report_failure("The reserved keys", error, report),
    }
}

/// Reports a request without whose response no move is known to be safe.
pub fn report_failure(subject: &str, error: &Error, report: &mut Report) {
    let remedy = match error {
        Error::Denied(_) => "Give --user, or a certificate, of a user with the role root",
        _ => {
            "Check --endpoints and the TLS flags, and that the cluster has a quorum. To check a \
             member of a stopped cluster, add --offline"
        }
    };
    let what = format!("{subject} could not be checked: {error}");
    report.add(Check::Connection, Blocks::EveryMove, what, remedy);
}

fn row(member: &Member, server: &Result<Server, String>) -> MemberRow {
    let server = server.as_ref().ok();
    let role = match server {
        None => "down",
        Some(_) if member.is_learner => "learner",
        Some(server) if server.status.leader == member.id => "leader",
        Some(_) => "follower",
    };
    MemberRow {
        id: format!("{:x}", member.id),
        name: member.name.clone(),
        role,
        server: server.map(|server| if server.is_chainfire { "Chainfire" } else { "etcd" }),
        version: server
            .filter(|server| !server.is_chainfire)
            .map(|etcd| etcd.status.version.clone()),
        size: server.map(|server| server.status.db_size.unsigned_abs()),
    }
}

fn check_members(survey: &Survey, report: &mut Report) {
    for (member, server) in &survey.members {
        let Err(cause) = server else { continue };
        let what = format!(
            "Member {} does not respond, so its release is unknown: {cause}",
            label(member.id, &member.name)
        );
        let remedy = format!(
            "Start it, or add an address that reaches it to --endpoints. If it is gone for good, \
             run `etcdctl member remove {:x}`",
            member.id
        );
        report.add(Check::Members, Blocks::LiveMigration, what, remedy);
    }
}

fn check_belongs(survey: &Survey, local: &EtcdMember, report: &mut Report) {
    let id = local.identity.member_id;
    let is_listed = survey.members.iter().any(|(member, _)| member.id == id);
    let mut headers = survey.servers().filter_map(|(_, server)| server.status.header);
    if !is_listed || headers.any(|header| header.cluster_id != local.identity.cluster_id) {
        report.add(
            Check::DataDirectory,
            Blocks::Adoption,
            format!("The data directory is that of member {id:x}, which is not in this cluster"),
            "Give the flags of a current member, and the endpoints of its own cluster",
        );
    }
}

fn check_versions(survey: &Survey, report: &mut Report) {
    let mut by_version = BTreeMap::<&str, Vec<&Member>>::new();
    for (member, server) in survey.etcd_servers() {
        by_version.entry(&server.status.version).or_default().push(member);
    }
    for (version, members) in by_version {
        if let Some((blocks, problem, remedy)) = judge_version(version) {
            report.add(Check::Version, blocks, format!("On {}, {problem}", names(members)), remedy);
        }
    }
    let versions = survey.etcd_servers().filter_map(|(_, server)| server.version());
    if BTreeSet::from_iter(versions.map(Version::cluster_version)).len() > 1 {
        report.add(
            Check::Version,
            Blocks::LiveMigration,
            "The members run different minor releases of etcd",
            "Finish the upgrade or the downgrade, so that all of them run the same one",
        );
    }
}

/// Returns what a release blocks, why, and the remedy.
fn judge_version(text: &str) -> Option<(Blocks, String, String)> {
    let latest = Minor::LATEST;
    let too_new = format!("Use a later Chainfire, or downgrade the cluster to etcd {latest}");
    let version = match text.parse::<Version>() {
        Ok(version) => version,
        Err(error) => {
            let remedy = format!("Run a release of etcd from 3.4 to {latest}");
            return Some((Blocks::EveryMove, error.to_string(), remedy));
        }
    };
    let error = version.check_apply_rules().err()?;
    Some(match error {
        _ if version < OLDEST_READABLE => (
            Blocks::EveryMove,
            format!("etcd {version} is older than any release whose files Chainfire reads"),
            "Upgrade the cluster to etcd 3.4 or later".into(),
        ),
        UnmatchedRelease::TooOld { needed, .. } => {
            (Blocks::LiveMigration, error.to_string(), format!("Upgrade to etcd {needed} or later"))
        }
        UnmatchedRelease::TooNew { .. } => (Blocks::EveryMove, error.to_string(), too_new),
    })
}

fn check_downgrade(survey: &Survey, report: &mut Report) {
    match &survey.downgrade {
        Ok(None) => {}
        Ok(Some(target)) => report.add(
            Check::Downgrade,
            Blocks::LiveMigration,
            format!("A downgrade to etcd {target} is under way"),
            "Finish it, or run `etcdctl downgrade cancel`",
        ),
        Err(error) => report.skip(format!("whether a downgrade is under way: {error}")),
    }
}

/// Reads the alarms from the members' status, since listing them would add an entry to the log.
fn check_alarms(survey: &Survey, report: &mut Report) {
    for (alarm, consequence, remedy) in [
        (
            "NOSPACE",
            "the cluster would refuse writes after the move too",
            "Compact and defragment etcd, or raise --quota-backend-bytes",
        ),
        (
            "CORRUPT",
            "the members' data may differ",
            "Find the member that differs with `etcdctl endpoint hashkv --cluster`, and replace it",
        ),
    ] {
        let mut errors = survey.servers().flat_map(|(_, server)| &server.status.errors);
        if errors.any(|error| error.contains(alarm)) {
            report.add(
                Check::Alarms,
                Blocks::EveryMove,
                format!("The {alarm} alarm is raised, so {consequence}"),
                format!("{remedy}. Then run `etcdctl alarm disarm`"),
            );
        }
    }
}

fn check_v2_keys(survey: &Survey, local: Option<&EtcdMember>, report: &mut Report) {
    let served = survey.servers().find_map(|(_, server)| server.v2_keys.as_ref());
    match (served, local) {
        // The member's files have been reported already.
        (_, Some(local)) if !local.v2_keys.is_empty() => {}
        (Some(keys), _) => report_v2_keys(keys, report),
        (None, None) if survey.servers().any(|(_, server)| server.may_have_v2_keys()) => {
            report.skip("v2 keys, since no member serves them; a member's files would show them");
        }
        (None, _) => {}
    }
}

fn check_gates(survey: &Survey, local: Option<&EtcdMember>, report: &mut Report) {
    let local_id = local.map(|local| local.identity.member_id);
    let members_with = |gate| {
        let found =
            survey.etcd_servers().filter(|(_, server)| server.has_lease_checkpoints == gate);
        Vec::from_iter(found.map(|(member, _)| member))
    };
    let (mut on, mut unknown) = (members_with(Some(true)), members_with(None));
    // The local member's flags have been checked, and may have been reported already.
    let is_reported = report.findings.iter().any(|finding| finding.check == Check::FeatureGates);
    on.retain(|member| !is_reported || Some(member.id) != local_id);
    unknown.retain(|member| Some(member.id) != local_id);
    if !on.is_empty() {
        report_lease_checkpoints(&format!("on {}", names(on)), report);
    }
    if !unknown.is_empty() {
        report
            .skip(format!("the feature gates of {}, which only flags would show", names(unknown)));
    }
}

fn check_reserved_keys(survey: &Survey, reserved: &ReservedKeys, report: &mut Report) {
    if let Some(key) = &reserved.foreign {
        report.add(
            Check::ReservedKeys,
            Blocks::EveryMove,
            format!(
                "There are keys under {RESERVED_PREFIX}, such as {key}, which Chainfire would let \
                 no client change or delete"
            ),
            "Copy them to another prefix, and delete the originals",
        );
    }
    if !reserved.folders.is_empty() && survey.etcd_servers().next().is_some() {
        report.add(
            Check::ReservedKeys,
            Blocks::Nothing,
            format!(
                "Chainfire would take the keys under {} as the state of its own services",
                reserved.folders.join(", ")
            ),
            "Unless they came from a Chainfire cluster, move them to another prefix",
        );
    }
}

fn names(members: Vec<&Member>) -> String {
    Vec::from_iter(members.iter().map(|member| label(member.id, &member.name))).join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_release_blocks_every_move_only_if_its_files_are_unknown() {
        for (version, expected) in [
            ("3.3.27", Some((Blocks::EveryMove, "3.4 or later"))),
            ("3.4.0", Some((Blocks::LiveMigration, "3.5.36 or later"))),
            ("3.5.21", Some((Blocks::LiveMigration, "3.5.36 or later"))),
            ("3.6.13", Some((Blocks::LiveMigration, "3.6.14 or later"))),
            ("3.6.14", None),
            ("3.8.0", Some((Blocks::EveryMove, "downgrade the cluster to etcd 3.7"))),
            ("kine", Some((Blocks::EveryMove, "from 3.4 to 3.7"))),
        ] {
            match (judge_version(version), expected) {
                (Some((blocks, _, remedy)), Some((wanted, words))) => {
                    assert!(blocks == wanted && remedy.ends_with(words), "{version}: {remedy}");
                }
                (found, expected) => assert!(found.is_none() && expected.is_none(), "{version}"),
            }
        }
    }
}
