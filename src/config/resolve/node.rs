//! Resolves the flags that etcd lacks: the shorthands, the role, joining and gossip.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use crate::config::error::Error;
use crate::config::node::{GossipConfig, Role, as_url};
use crate::config::raw::{NodeFlags, RawConfig};
use crate::config::settings::Settings;
use crate::config::types::ClusterState;

/// The limit on the total size of a node's id, name and labels, which must fit in one gossip
/// packet.
const MAX_METADATA_BYTES: usize = 800;

/// Expands `--api-addr`, `--raft-addr` and `--node-id` into the etcd flags that they stand for. A
/// flag that was given itself keeps its value.
pub fn expand_shorthands(
    settings: &mut Settings,
    host: fn() -> Option<IpAddr>,
) -> Result<(), Error> {
    for (shorthand, listen, advertise) in [
        ("api-addr", "listen-client-urls", "advertise-client-urls"),
        ("raft-addr", "listen-peer-urls", "initial-advertise-peer-urls"),
    ] {
        let Some(setting) = settings.get(shorthand).filter(|_| settings.get(listen).is_none())
        else {
            continue;
        };
        let (url, origin) = (as_url(&setting.text), setting.origin.clone());
        let wildcard = ["://0.0.0.0:", "://[::]:"].into_iter().find(|any| url.contains(any));
        let advertised = wildcard.map_or(url.clone(), |any| {
            url.replace(any, &format!("://{}:", host().unwrap_or(Ipv4Addr::LOCALHOST.into())))
        });
        settings.set_if_unset(listen, &url, origin.clone())?;
        settings.set_if_unset(advertise, &advertised, origin)?;
    }
    match settings.get("node-id").map(|id| (id.text.clone(), id.origin.clone())) {
        Some((id, origin)) => settings.set_if_unset("name", &id, origin),
        None => Ok(()),
    }
}

pub fn resolve(
    raw: &mut RawConfig,
    settings: &Settings,
    host: fn() -> Option<IpAddr>,
) -> Result<(), Error> {
    let RawConfig { config, node, .. } = raw;
    config.role = role(node, settings)?;
    config.gossip = gossip(node, settings, host)?;
    config.join = (!node.bootstrap || !node.join.is_empty()).then(|| node.join.clone());
    if config.node_id.is_empty() {
        config.node_id.clone_from(&config.name);
    } else if let Some(urls) = config.initial_cluster.remove(&config.node_id) {
        config.initial_cluster.insert(config.name.clone(), urls);
    }

    let require = |holds: bool, flag, problem| {
        if holds { Ok(()) } else { Err(settings.rule_error(flag, problem)) }
    };
    let is_label = |label: &String| label.split_once('=').is_some_and(|(name, _)| !name.is_empty());
    require(config.node_labels.iter().all(is_label), "node-labels", "must each be name=value")?;
    let metadata = config.node_labels.iter().chain([&config.node_id, &config.name]);
    let fits = config.gossip.is_none()
        || metadata.map(|text| text.len() + 3).sum::<usize>() <= MAX_METADATA_BYTES;
    require(fits, "node-labels", "must fit in 800 bytes, together with the id and the name")?;
    let credentials = &config.credentials;
    require(
        credentials.cert.is_some() == credentials.key.is_some(),
        "join-cert",
        "and --join-key go together",
    )?;
    require(
        credentials.password.0.is_empty() || !credentials.user.is_empty(),
        "join-password",
        "needs --join-user as well",
    )?;

    if config.is_worker() {
        require(settings.get("name").is_some(), "node-id", "must be given to a worker")?;
        let has_seeds = config.gossip.as_ref().is_some_and(|gossip| !gossip.seeds.is_empty());
        return require(has_seeds, "gossip-seeds", "and --gossip-addr must be given to a worker");
    }
    let Some(endpoints) = &config.join else {
        let is_added = config.initial_cluster_state == ClusterState::Existing;
        return require(
            config.role == Role::Voter || is_added,
            "raft-role",
            "cannot be learner for a founder; give --join",
        );
    };
    let is_bootstrap_explicit = node.bootstrap
        && settings.get("bootstrap").is_some_and(|setting| !setting.origin.is_file());
    require(!is_bootstrap_explicit, "bootstrap", "cannot be true together with --join")?;
    let knows_others =
        !endpoints.is_empty() || config.initial_cluster.keys().any(|name| *name != config.name);
    require(
        knows_others,
        "bootstrap",
        "is false, which needs --join or the other members' peer URLs",
    )
}

fn role(flags: &NodeFlags, settings: &Settings) -> Result<Role, Error> {
    match (&*flags.role, &*flags.raft_role) {
        ("worker", "" | "none") | ("", "none") => Ok(Role::Worker),
        ("" | "control-plane", "" | "voter") => Ok(Role::Voter),
        ("" | "control-plane", "learner") => Ok(Role::Learner),
        (role, raft_role) => {
            let problem =
                format!("cannot be {raft_role} while {} is {role}", settings.origin("node-role"));
            Err(settings.rule_error("raft-role", problem))
        }
    }
}

fn gossip(
    flags: &NodeFlags,
    settings: &Settings,
    host: fn() -> Option<IpAddr>,
) -> Result<Option<GossipConfig>, Error> {
    let address = |flag, text: &str| {
        let address = text.replacen("localhost:", "127.0.0.1:", 1).parse::<SocketAddr>();
        address.map_err(|_| {
            Error::invalid(
                &settings.origin(flag),
                text,
                "expected an IP address and a port, such as 10.0.0.1:2381",
            )
        })
    };
    if flags.gossip_addr.is_empty() {
        let others = ["gossip-advertise-addr", "gossip-seeds", "gossip-key-file"];
        let stray = others.into_iter().find(|flag| settings.get(flag).is_some());
        return stray.map_or(Ok(None), |flag| {
            Err(settings.rule_error(flag, "needs --gossip-addr as well"))
        });
    }
    let listen = address("gossip-addr", &flags.gossip_addr)?;
    if flags.gossip_key_file.is_none() && !listen.ip().is_loopback() {
        return Err(settings
            .rule_error("gossip-addr", "must be on loopback unless there is a --gossip-key-file"));
    }
    let advertise = match &*flags.gossip_advertise_addr {
        "" if listen.ip().is_unspecified() => (host().unwrap_or(listen.ip()), listen.port()).into(),
        "" => listen,
        text => address("gossip-advertise-addr", text)?,
    };
    if advertise.ip().is_unspecified() {
        return Err(settings
            .rule_error("gossip-advertise-addr", "must be an address that others can reach"));
    }
    let has_port = |seed: &&String| {
        seed.rsplit_once(':').is_some_and(|(host, port)| {
            !host.is_empty() && !host.contains('/') && port.parse::<u16>().is_ok()
        })
    };
    if let Some(seed) = flags.gossip_seeds.iter().find(|seed| !has_port(seed)) {
        return Err(Error::invalid(&settings.origin("gossip-seeds"), seed, "expected host:port"));
    }
    let (seeds, key_file) = (flags.gossip_seeds.clone(), flags.gossip_key_file.clone());
    Ok(Some(GossipConfig { listen, advertise, seeds, key_file }))
}
