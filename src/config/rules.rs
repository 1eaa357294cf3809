//! The rules that a complete `Config` must satisfy, beyond the syntax of each value.

use std::net::IpAddr;
use std::time::Duration;

use super::error::Error;
use super::settings::Settings;
use super::types::Config;
use super::url::Address;

const MIN_HEARTBEATS_PER_ELECTION: u32 = 5;
const MAX_ELECTION_TIMEOUT: Duration = Duration::from_secs(50);
const V2_STAGES: &[&str] = &["write-only", "write-only-skip-check", "write-only-drop-data", "gone"];

pub fn check(config: &Config, settings: &Settings) -> Result<(), Error> {
    check_urls(config, settings)?;
    check_timing(config, settings)?;
    check_backups(config, settings)?;
    check_archive(config, settings)?;
    check_tls(config, settings)?;
    check_ignored(settings)
}

fn check_urls(config: &Config, settings: &Settings) -> Result<(), Error> {
    let members = config.initial_cluster.values().flatten().cloned().collect();
    let lists = [
        ("listen-client-urls", &config.listen_client_urls),
        ("listen-client-http-urls", &config.listen_client_http_urls),
        ("listen-metrics-urls", &config.listen_metrics_urls),
        ("listen-peer-urls", &config.listen_peer_urls),
        ("advertise-client-urls", &config.advertise_client_urls),
        ("initial-advertise-peer-urls", &config.initial_advertise_peer_urls),
        ("initial-cluster", &members),
    ];
    for (flag, urls) in lists {
        for url in urls {
            let Address::Tcp { host, .. } = url.address() else {
                continue;
            };
            let bindable = host == "localhost" || host.parse::<IpAddr>().is_ok();
            if flag.starts_with("listen-") && !bindable {
                let problem = format!("needs an IP address or localhost to bind to, not {url}");
                return Err(settings.rule_error(flag, problem));
            }
            if host.is_empty() {
                return Err(settings.rule_error(flag, format!("has no host in {url}")));
            }
        }
    }

    for url in &config.listen_client_http_urls {
        if config.listen_client_urls.iter().any(|grpc| grpc.address() == url.address()) {
            let problem =
                format!("cannot share {url} with {}", settings.origin("listen-client-urls"));
            return Err(settings.rule_error("listen-client-http-urls", problem));
        }
    }

    // etcd does not apply this rule to a config file.
    if settings.get("listen-client-urls").is_some_and(|listen| !listen.origin.is_file())
        && settings.get("advertise-client-urls").is_none()
    {
        return Err(
            settings.rule_error("listen-client-urls", "needs --advertise-client-urls as well")
        );
    }
    Ok(())
}

fn check_timing(config: &Config, settings: &Settings) -> Result<(), Error> {
    let heartbeat = config.heartbeat_interval.as_millis();
    let election = config.election_timeout.as_millis();
    if heartbeat == 0 {
        return Err(settings.rule_error("heartbeat-interval", "must be above 0"));
    }
    if config.election_timeout > MAX_ELECTION_TIMEOUT {
        let problem =
            format!("must be at most {}, not {election}", MAX_ELECTION_TIMEOUT.as_millis());
        return Err(settings.rule_error("election-timeout", problem));
    }
    if config.election_timeout / MIN_HEARTBEATS_PER_ELECTION < config.heartbeat_interval {
        let problem = format!(
            "({election} ms) must be at least {MIN_HEARTBEATS_PER_ELECTION} times {} \
             ({heartbeat} ms)",
            settings.origin("heartbeat-interval"),
        );
        return Err(settings.rule_error("election-timeout", problem));
    }
    if config.compact_hash_check_time.is_zero() {
        return Err(settings.rule_error("compact-hash-check-time", "must be above 0"));
    }
    if config.etcd_hash_check_time.is_zero() {
        return Err(settings.rule_error("etcd-hash-check-time", "must be above 0"));
    }
    Ok(())
}

fn check_archive(config: &Config, settings: &Settings) -> Result<(), Error> {
    let zeros = [
        ("archive-interval", config.archive_interval.is_zero()),
        ("archive-base-interval", config.archive_base_interval.is_zero()),
        ("archive-retention", config.archive_retention.is_zero()),
        ("archive-backlog-bytes", false),
        ("archive-key-file", false),
    ];
    for (flag, is_zero) in zeros {
        if is_zero {
            return Err(settings.rule_error(flag, "must be above 0"));
        }
        if settings.get(flag).is_some() && config.archive_url.is_empty() {
            return Err(settings.rule_error(flag, "needs --archive-url as well"));
        }
    }
    Ok(())
}

fn check_backups(config: &Config, settings: &Settings) -> Result<(), Error> {
    if config.backup_dir.is_some() && !config.backup_url.is_empty() {
        return Err(settings.rule_error("backup-url", "cannot be combined with --backup-dir"));
    }
    let zeros = [
        ("backup-interval", config.backup_interval.is_zero()),
        ("backup-keep", config.backup_keep == 0),
    ];
    for (flag, is_zero) in zeros {
        if is_zero {
            return Err(settings.rule_error(flag, "must be above 0"));
        }
        if settings.get(flag).is_some() && !config.has_backups() {
            return Err(settings.rule_error(flag, "needs --backup-dir as well"));
        }
    }
    Ok(())
}

fn check_tls(config: &Config, settings: &Settings) -> Result<(), Error> {
    if config.tls_min_version != "TLS1.3" {
        return Ok(());
    }
    if config.tls_max_version == "TLS1.2" {
        let problem = format!("is above {}", settings.origin("tls-max-version"));
        return Err(settings.rule_error("tls-min-version", problem));
    }
    if !config.cipher_suites.is_empty() {
        return Err(
            settings.rule_error("cipher-suites", "cannot be chosen when only TLS1.3 is allowed")
        );
    }
    Ok(())
}

/// Refuses the values that etcd refuses, even though their settings have no effect here.
fn check_ignored(settings: &Settings) -> Result<(), Error> {
    if settings.is_alpha_on("LeaseCheckpointPersist") && !settings.is_alpha_on("LeaseCheckpoint") {
        let gate = settings.get("LeaseCheckpointPersist").map_or("AllAlpha", |gate| gate.flag.name);
        return Err(settings.rule_error(gate, "needs the gate LeaseCheckpoint as well"));
    }
    // etcd ignores these two keys in a config file.
    let outside_file = |name| settings.get(name).filter(|setting| !setting.origin.is_file());
    if outside_file("discovery-fallback").is_some_and(|fallback| fallback.text == "proxy") {
        return Err(
            settings.rule_error("discovery-fallback", "cannot be proxy: there is no v2 proxy")
        );
    }
    match outside_file("v2-deprecation") {
        Some(stage) if !V2_STAGES.contains(&&*stage.text) => {
            Err(Error::V2Stage(stage.text.clone()))
        }
        _ => Ok(()),
    }
}
