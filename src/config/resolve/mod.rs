//! Builds a complete `Config` from the given settings, by adding defaults and derived values.

mod discovery;
mod node;
mod traces;

use std::net::IpAddr;
use std::time::Duration;

pub use self::node::expand_shorthands;
use super::discovery::{InitialCluster, parse_members};
use super::error::{Error, Notice};
use super::flag::{Effect, Flag};
use super::log::{LogOutput, LogRotation};
use super::origin::Origin;
use super::raw::RawConfig;
use super::settings::Settings;
use super::types::{AutoCompaction, Config, has_member};
use super::url::{Address, Url};
use super::value::Value;
use super::{rules, syntax, table};

const MIN_PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
const NANOS_PER_HOUR: i64 = 3_600_000_000_000;
const DEFAULT_CLUSTER: &str = "default=http://localhost:2380";

/// Builds and checks the configuration. `default_host` is called only if an advertised address has
/// to be derived.
pub fn resolve(
    settings: &Settings,
    default_host: fn() -> Option<IpAddr>,
) -> Result<(Config, Vec<Notice>), Error> {
    let mut raw = RawConfig::default();
    for flag in table::flags() {
        store(&mut raw, flag, flag.default, &Origin::Flag(flag.name.into()))?;
    }
    let defaults = raw.config.clone();

    let mut notices = settings.notices.clone();
    for setting in settings.iter() {
        let (flag, origin) = (setting.flag, setting.origin.clone());
        match flag.effect {
            Effect::Store(_) => store(&mut raw, flag, &setting.text, &origin)?,
            Effect::Ignored => notices.push(Notice::NoEffect { origin, name: flag.name }),
            Effect::Refused(feature) if !setting.is_default() => {
                return Err(Error::Unsupported { origin, feature });
            }
            Effect::Refused(_) | Effect::LookUp => {}
        }
    }

    fill_defaults(&mut raw.config, &defaults);
    advertise_default_host(&mut raw.config, &defaults, default_host);
    raw.config.initial_corrupt_check = settings.is_alpha_on("InitialCorruptCheck");
    raw.config.compact_hash_check = settings.is_alpha_on("CompactHashCheck");
    raw.config.set_member_local_addr = settings.is_alpha_on("SetMemberLocalAddr");
    raw.config.etcd_lease_checkpoints = settings.is_alpha_on("LeaseCheckpoint");
    if raw.config.audit_log.is_some() {
        let rotation = LogRotation::from_json(&raw.audit_rotation_json)
            .map_err(|problem| settings.rule_error("audit-log-rotation-config-json", problem))?;
        raw.config.audit_log_rotation = Some(rotation);
    }
    raw.config.discovery = discovery::resolve(&raw, settings)?;
    raw.config.initial_cluster = initial_cluster(&raw, settings)?;
    node::resolve(&mut raw, settings, default_host)?;
    raw.config.auto_compaction = auto_compaction(&raw, settings)?;
    resolve_log(&mut raw, settings)?;
    raw.config.traces = traces::resolve(raw.traces, settings)?;
    rules::check(&raw.config, settings)?;
    Ok((raw.config, notices))
}

fn store(raw: &mut RawConfig, flag: &Flag, text: &str, origin: &Origin) -> Result<(), Error> {
    let Effect::Store(field) = flag.effect else {
        return Ok(());
    };
    let stored = flag.kind.parse(text).and_then(|value| match value {
        // An empty list leaves the default in place.
        Value::Urls(urls) if urls.is_empty() => Ok(()),
        value => field(raw).store(value),
    });
    stored.map_err(|reason| Error::invalid(origin, text, reason))
}

fn initial_cluster(raw: &RawConfig, settings: &Settings) -> Result<InitialCluster, Error> {
    let text = match settings.get("initial-cluster") {
        Some(_) => &raw.initial_cluster,
        None => DEFAULT_CLUSTER,
    };
    if raw.config.discovery.is_some() {
        // A file that was copied from etcd's sample may still have the default value.
        return match text {
            "" | DEFAULT_CLUSTER => Ok(InitialCluster::new()),
            _ => Err(settings.rule_error("initial-cluster", "cannot be combined with discovery")),
        };
    }
    // As in etcd, the list is derived from the member's URLs only if the member was given a
    // name. `--raft-addr` has the same effect.
    let name = &raw.config.name;
    if text == DEFAULT_CLUSTER && (name != "default" || settings.get("raft-addr").is_some()) {
        let name = if name.is_empty() { "default" } else { name };
        let urls = raw.config.initial_advertise_peer_urls.clone();
        return Ok(InitialCluster::from([(name.to_owned(), urls)]));
    }
    match parse_members(text) {
        // etcd does not read the list once it has data, so start scripts may put anything
        // there.
        Err(_) if has_member(&raw.config.data_dir) => Ok(InitialCluster::new()),
        parsed => parsed.map_err(|problem| settings.rule_error("initial-cluster", problem)),
    }
}

fn auto_compaction(raw: &RawConfig, settings: &Settings) -> Result<Option<AutoCompaction>, Error> {
    let text = raw.auto_compaction_retention.as_str();
    let periodic = raw.auto_compaction_mode == "periodic";
    // In revision mode, etcd also accepts a duration, and keeps one revision for each
    // nanosecond of it.
    let amount = match text.parse::<i64>() {
        Ok(hours) if periodic => hours.checked_mul(NANOS_PER_HOUR),
        Ok(revisions) => Some(revisions),
        Err(_) if text.is_empty() => Some(0),
        Err(_) => syntax::duration(text),
    };
    match amount {
        Some(0) => Ok(None),
        Some(nanos @ 1..) if periodic => {
            Ok(Some(AutoCompaction::Periodic(Duration::from_nanos(nanos.unsigned_abs()))))
        }
        Some(revisions @ 1..) => Ok(Some(AutoCompaction::Revision(revisions))),
        _ => Err(settings.rule_error(
            "auto-compaction-retention",
            format!("must be a number from 0 up or a duration such as 30m, not {text:?}"),
        )),
    }
}

fn resolve_log(raw: &mut RawConfig, settings: &Settings) -> Result<(), Error> {
    let log = &mut raw.config.log;
    log.outputs = LogOutput::from_names(&raw.log_outputs)
        .map_err(|problem| settings.rule_error("log-outputs", problem))?;
    if raw.enable_log_rotation {
        let files = log.outputs.iter().filter(|output| matches!(output, LogOutput::File(_)));
        if files.count() != 1 {
            let problem = "needs exactly one file among the log outputs";
            return Err(settings.rule_error("enable-log-rotation", problem));
        }
        let rotation = LogRotation::from_json(&raw.log_rotation_json)
            .map_err(|problem| settings.rule_error("log-rotation-config-json", problem))?;
        log.rotation = Some(rotation);
    }
    Ok(())
}

/// Fills in the settings in which zero or an empty value stands for the default.
fn fill_defaults(config: &mut Config, defaults: &Config) {
    fn or_default<T: Clone + Default + PartialEq>(field: &mut T, default: &T) {
        if *field == T::default() {
            field.clone_from(default);
        }
    }
    or_default(&mut config.quota_backend_bytes, &defaults.quota_backend_bytes);
    or_default(&mut config.backend_batch_interval, &defaults.backend_batch_interval);
    or_default(&mut config.backend_batch_limit, &defaults.backend_batch_limit);
    or_default(&mut config.compaction_batch_limit, &defaults.compaction_batch_limit);
    or_default(&mut config.snapshot_catchup_entries, &defaults.snapshot_catchup_entries);
    or_default(&mut config.max_concurrent_streams, &defaults.max_concurrent_streams);
    or_default(&mut config.max_client_connections, &defaults.max_client_connections);
    or_default(&mut config.max_open_calls, &defaults.max_open_calls);
    or_default(&mut config.max_watchers, &defaults.max_watchers);
    or_default(&mut config.max_response_bytes_in_flight, &defaults.max_response_bytes_in_flight);
    or_default(
        &mut config.warning_unary_request_duration,
        &defaults.warning_unary_request_duration,
    );
    or_default(&mut config.self_signed_cert_validity, &defaults.self_signed_cert_validity);
    or_default(&mut config.auth_token_ttl, &defaults.auth_token_ttl);
    or_default(&mut config.cors, &defaults.cors);
    or_default(&mut config.host_whitelist, &defaults.host_whitelist);

    let progress = &mut config.watch_progress_notify_interval;
    or_default(progress, &defaults.watch_progress_notify_interval);
    *progress = MIN_PROGRESS_INTERVAL.max(*progress);

    if config.grpc_keepalive_timeout.is_zero() {
        config.grpc_keepalive_interval = None;
    }
    if config.data_dir.as_os_str().is_empty() {
        config.data_dir = format!("{}.etcd", config.name).into();
    }
}

/// Makes a member that listens on every interface advertise the machine's address in place of the
/// default `localhost`.
fn advertise_default_host(config: &mut Config, defaults: &Config, host: fn() -> Option<IpAddr>) {
    let replace = |advertised: &mut Vec<Url>, default: &[Url], listen: &[Url]| {
        if advertised == default
            && let Some(Address::Tcp { host: bound, port }) = listen.first().map(Url::address)
            && bound == "0.0.0.0"
            && let Some(Ok(url)) = host().map(|ip| format!("http://{ip}:{port}").parse())
        {
            *advertised = vec![url];
        }
    };
    replace(
        &mut config.advertise_client_urls,
        &defaults.advertise_client_urls,
        &config.listen_client_urls,
    );
    replace(
        &mut config.initial_advertise_peer_urls,
        &defaults.initial_advertise_peer_urls,
        &config.listen_peer_urls,
    );
}
