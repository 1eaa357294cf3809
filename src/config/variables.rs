//! Decides which `ETCD_*` variables are read, and which of them can prevent a member from starting.
//!
//! An environment that works for etcd must work for Chainfire, and it may hold any variable that
//! etcd 3.7 ignores. A flag that etcd lacks therefore has only a `CHAINFIRE_*` variable. The
//! exceptions are the [optional](Handling::Optional) variables, which keep their `ETCD_*` names
//! too. An optional variable takes effect if its value is usable, and is otherwise dropped with a
//! warning.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::command::Command;
use super::error::{Error, Notice};
use super::flag::Flag;
use super::origin::Origin;
use super::table;
use super::types::{Config, has_member};

pub const PREFIX: &str = "ETCD_";

/// The flags whose variables etcd 3.7 reads. `ETCD_VERSION` is left out, because images and scripts
/// use it to name the release that they install.
const READ_BY_ETCD: &str = "
    advertise-client-urls auth-token auth-token-ttl auto-compaction-mode auto-compaction-retention
    auto-tls backend-batch-interval backend-batch-limit backend-bbolt-freelist-type bcrypt-cost
    bootstrap-defrag-threshold-megabytes cert-file cipher-suites client-cert-allowed-hostname
    client-cert-auth client-cert-file client-crl-file client-key-file compact-hash-check-time
    compaction-batch-limit compaction-sleep-interval config-file corrupt-check-time cors data-dir
    discovery-cacert discovery-cert discovery-dial-timeout discovery-endpoints discovery-fallback
    discovery-insecure-skip-tls-verify discovery-insecure-transport discovery-keepalive-time
    discovery-keepalive-timeout discovery-key discovery-password discovery-request-timeout
    discovery-srv discovery-srv-name discovery-token discovery-user distributed-tracing-address
    distributed-tracing-instance-id distributed-tracing-sampling-rate
    distributed-tracing-service-name downgrade-check-time election-timeout
    enable-distributed-tracing enable-grpc-gateway enable-log-rotation enable-pprof feature-gates
    force-new-cluster grpc-keepalive-interval grpc-keepalive-min-time grpc-keepalive-timeout
    heartbeat-interval host-whitelist initial-advertise-peer-urls initial-cluster
    initial-cluster-state initial-cluster-token initial-election-tick-advance key-file
    listen-client-http-urls listen-client-urls listen-metrics-urls listen-peer-urls log-format
    log-level log-outputs log-rotation-config-json logger max-concurrent-streams max-learners
    max-request-bytes max-snapshots max-txn-ops max-wals memory-mlock metrics name peer-auto-tls
    peer-cert-allowed-cn peer-cert-allowed-hostname peer-cert-file peer-client-cert-auth
    peer-client-cert-file peer-client-key-file peer-crl-file peer-key-file
    peer-skip-client-san-verification peer-trusted-ca-file pre-vote quota-backend-bytes
    raft-read-timeout raft-write-timeout self-signed-cert-validity snapshot-catchup-entries
    snapshot-count socket-reuse-address socket-reuse-port strict-reconfig-check tls-max-version
    tls-min-version trusted-ca-file unsafe-no-fsync v2-deprecation wal-dir warning-apply-duration
    warning-unary-request-duration watch-progress-notify-interval";

/// Chainfire's own flags that were released with `ETCD_*` names. This list never grows.
const OWN_WITH_ETCD_NAMES: &str = "
    api-addr auto-disarm-nospace backend backup-dir backup-interval backup-keep bootstrap config
    gossip-addr gossip-advertise-addr gossip-key-file gossip-seeds join join-cacert join-cert
    join-key join-password join-user max-client-connections max-open-calls
    max-response-bytes-in-flight max-watchers node-id node-labels node-role raft-addr raft-role
    value-cache-bytes";

/// How the `ETCD_*` variable of a flag is treated.
#[derive(PartialEq)]
pub enum Handling {
    /// etcd 3.7 reads the variable, so a bad value is an error.
    Strict,
    /// etcd 3.7 ignores the variable, so a bad value causes only a warning.
    Optional,
    /// The variable is not read.
    Unknown,
}

/// Returns how the variable for one of a flag's names is treated.
pub fn handling(spelling: &str, flag: &Flag) -> Handling {
    let is_in = |list: &str| list.split_whitespace().any(|listed| listed == spelling);
    let is_of_older_etcd = spelling != flag.name || flag.is_ignored() || flag.is_refused();
    if is_in(READ_BY_ETCD) {
        Handling::Strict
    } else if is_of_older_etcd || is_in(OWN_WITH_ETCD_NAMES) {
        Handling::Optional
    } else {
        Handling::Unknown
    }
}

/// Returns the name of a flag's variable without the prefix.
pub fn suffix(spelling: &str) -> String {
    spelling.to_uppercase().replace('-', "_")
}

type Variables = [(OsString, OsString)];

/// Runs `parse` on the environment, and drops the optional variables that cannot be used, one at a
/// time, until it succeeds.
pub fn parse_leniently(
    environment: &Variables,
    parse: impl Fn(Vec<(OsString, OsString)>) -> Result<Command, Error>,
) -> Result<Command, Error> {
    let optional = optional_in(environment);
    let parse_with = |kept: &[String]| {
        let is_left_out = |name: &OsString| {
            optional.iter().any(|variable| *name == **variable && !kept.contains(variable))
        };
        parse(environment.iter().filter(|(name, _)| !is_left_out(name)).cloned().collect())
    };
    let attempt = |kept: &[String]| {
        let command = parse_with(kept)?;
        if let Command::Serve { config, .. } = &command
            && !kept.is_empty()
        {
            check_usable(config, kept)?;
            if let Ok(Command::Serve { config: plain, .. }) = parse_with(&[]) {
                check_same_member(config, &plain)?;
            }
        }
        Ok(command)
    };

    let (mut kept, mut warnings) = (optional.clone(), Vec::new());
    loop {
        let error = match attempt(&kept) {
            Ok(Command::Serve { config, notices }) => {
                return Ok(Command::Serve { config, notices: [notices, warnings].concat() });
            }
            Ok(other) => return Ok(other),
            Err(error) => error,
        };
        let Some(faulty_variable) = faulty_variable(&error, &kept, attempt) else {
            return Err(error);
        };
        warnings.push(Notice::Unusable {
            variable: kept.remove(faulty_variable),
            reason: error.reason(),
        });
    }
}

/// Returns the names of the optional variables that are set.
fn optional_in(environment: &Variables) -> Vec<String> {
    let names = table::spellings()
        .filter(|(spelling, flag)| handling(spelling, flag) == Handling::Optional)
        .map(|(spelling, _)| format!("{PREFIX}{}", suffix(spelling)));
    let is_optional = |variable: &String| {
        environment.iter().any(|(name, value)| {
            // A TOML file can only be meant for Chainfire, so it must not be ignored.
            let is_ours = variable == "ETCD_CONFIG"
                && Path::new(value).extension().is_some_and(|extension| extension == "toml");
            *name == **variable && !value.is_empty() && !is_ours
        })
    };
    names.filter(is_optional).collect()
}

/// Returns the position in `kept` of the variable that caused `error`, if any of them did.
fn faulty_variable(
    error: &Error,
    kept: &[String],
    attempt: impl Fn(&[String]) -> Result<Command, Error>,
) -> Option<usize> {
    if let Some(blamed) = kept.iter().position(|variable| error.variable() == Some(variable)) {
        return Some(blamed);
    }
    let last = kept.len().checked_sub(1)?;
    let works_without_any = attempt(&[]).is_ok();
    let is_cause = |&nth: &usize| match attempt(&[&kept[..nth], &kept[nth + 1..]].concat()) {
        Ok(_) => true,
        Err(next) => works_without_any && next.to_string() != error.to_string(),
    };
    (0..=last).find(is_cause).or(works_without_any.then_some(last))
}

/// Refuses the values that are well formed, but would make start-up fail later.
fn check_usable(config: &Config, kept: &[String]) -> Result<(), Error> {
    let is_missing = |path: Option<&PathBuf>| path.is_some_and(|path| !path.is_file());
    let gossip_key = config.gossip.as_ref().and_then(|gossip| gossip.key_file.as_ref());
    let is_no_address = config.join.iter().flatten().any(|endpoint| !endpoint.contains(':'));
    let has_backend =
        !config.backend.is_empty() && config.data_dir.join("member/identity").exists();
    let faults = [
        ("ETCD_JOIN", is_no_address, "must be client URLs"),
        ("ETCD_JOIN_CACERT", is_missing(config.credentials.ca.as_ref()), "names no file"),
        ("ETCD_JOIN_CERT", is_missing(config.credentials.cert.as_ref()), "names no file"),
        ("ETCD_JOIN_KEY", is_missing(config.credentials.key.as_ref()), "names no file"),
        ("ETCD_GOSSIP_KEY_FILE", is_missing(gossip_key), "names no file"),
        ("ETCD_BACKEND", has_backend, "counts only for a new data directory"),
    ];
    match faults
        .iter()
        .find(|(variable, is_bad, _)| *is_bad && kept.iter().any(|name| name == variable))
    {
        Some(&(variable, _, problem)) => {
            Err(Error::Rule { origin: Origin::Variable(variable.into()), problem: problem.into() })
        }
        None => Ok(()),
    }
}

/// Refuses a `config` that would start without data, or as a worker, although `plain` finds a
/// member's data. `plain` is the configuration without the optional variables.
fn check_same_member(config: &Config, plain: &Config) -> Result<(), Error> {
    let has_data = |config: &Config| !config.is_worker() && has_member(&config.data_dir);
    if has_data(plain) && !has_data(config) {
        return Err(Error::ExistingDataIgnored(plain.data_dir.clone()));
    }
    Ok(())
}
