//! The entry points, which read the settings, resolve them and check the result.

use std::ffi::OsString;

use super::command::Command;
use super::error::Error;
use super::node::Role;
use super::settings::Settings;
use super::types::Config;
use super::{host, resolve, source, variables};

/// Parses a command line, without the program's name, together with its environment.
pub fn parse(
    args: impl IntoIterator<Item = OsString>,
    environment: impl IntoIterator<Item = (OsString, OsString)>,
) -> Result<Command, Error> {
    let args = Vec::from_iter(args);
    variables::parse_leniently(&Vec::from_iter(environment), |environment| {
        interpret(source::read(args.clone(), environment)?, |_, _| Ok(()))
    })
}

/// Parses the flags of an embedded node. Such a node listens only on the URLs that it was given,
/// and not on the default ones.
pub fn parse_embedded(args: Vec<OsString>) -> Result<Command, Error> {
    interpret(source::read(args, [])?, |config, settings| {
        if settings.get("listen-client-urls").is_none() {
            (config.listen_client_urls, config.advertise_client_urls) = Default::default();
        }
        if settings.get("listen-peer-urls").is_none() {
            let has_peers = config.join.is_some()
                || config.discovery.is_some()
                || config.initial_cluster.len() > 1;
            if has_peers && config.role != Role::Worker {
                return Err(Error::NoPeerAddress);
            }
            config.listen_peer_urls.clear();
        }
        Ok(())
    })
}

fn interpret(
    request: source::Request,
    adjust: fn(&mut Config, &Settings) -> Result<(), Error>,
) -> Result<Command, Error> {
    let mut settings = match request {
        source::Request::Help => return Ok(Command::Help),
        source::Request::Version => return Ok(Command::Version),
        source::Request::Serve(settings) => settings,
    };
    resolve::expand_shorthands(&mut settings, host::default_address)?;
    let (mut config, notices) = resolve::resolve(&settings, host::default_address)?;
    adjust(&mut config, &settings)?;
    Ok(Command::Serve { config: Box::new(config), notices })
}
