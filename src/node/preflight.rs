//! Runs the checks of a start on an etcd member's flags and data directory, without starting.
//!
//! The checks are those of [`adoption`], but one that fails does not end the rest. Nothing is
//! written and no port is bound, so etcd may be running.

use std::collections::BTreeSet;

use chainfire_proto::internal::{Identity, Member};

use super::sockets::Network;
use super::{Error, adoption, setup};
use crate::api;
use crate::config::Config;
use crate::etcd::Adoption;
use crate::storage::{self, DataDir, DirContents};

/// The part of a start that a failed check belongs to.
#[derive(Clone, Copy)]
pub enum Step {
    TlsFiles,
    TokenKeys,
    EtcdFiles,
    PeerUrls,
    PeerCertificates,
    Folders,
    Space,
    Import,
}

/// The outcome of every check that could be run.
#[derive(Default)]
pub struct Preflight {
    pub failures: Vec<(Step, Error)>,
    /// Whether the directory is already a Chainfire member's, so that there is nothing to adopt.
    pub is_adopted: bool,
    /// What etcd's files say, if they could be read.
    pub member: Option<EtcdMember>,
}

pub struct EtcdMember {
    pub identity: Identity,
    /// Whether etcd has the files open. If so, [`Step::Import`] was left out.
    pub is_running: bool,
    /// The members that etcd's database lists, and Raft's configuration does not.
    pub zombies: Vec<Member>,
    pub v2_keys: BTreeSet<String>,
}

impl Preflight {
    pub fn run(config: &Config) -> Self {
        let mut preflight = Self::default();
        let network = preflight.record(Step::TlsFiles, Network::new(config));
        preflight.record(Step::TokenKeys, api::Setup::new(config));
        let checked = preflight.check_directory(config, network.as_ref());
        preflight.record(Step::EtcdFiles, checked);
        preflight
    }

    fn check_directory(
        &mut self,
        config: &Config,
        network: Option<&Network>,
    ) -> storage::Result<()> {
        let Some(directory) = lock_etcd_directory(config)? else {
            self.is_adopted = true;
            return Ok(());
        };
        let (adoption, is_running) = match Adoption::read(&directory, config) {
            Err(storage::Error::Locked { .. }) => {
                (Adoption::read_running(&directory, config)?, true)
            }
            stopped => (stopped?, false),
        };
        if let Some(urls) = adoption::urls_for_peers(&adoption, config) {
            self.record(Step::PeerUrls, adoption::check_peer_urls(&urls, config));
            if let Some(network) = network {
                let checked = adoption::check_peer_certificates(&urls, &network.dialer.tls);
                self.record(Step::PeerCertificates, checked);
            }
        }
        self.record(Step::Folders, directory.check_folders_for_adoption());
        self.record(Step::Space, directory.check_space_for_adoption(adoption.database_bytes()));
        if !is_running {
            self.record(Step::Import, adoption.import_in_memory(&directory, config));
        }
        self.member = Some(EtcdMember {
            identity: adoption.identity(),
            is_running,
            zombies: adoption.zombies()?,
            v2_keys: adoption.v2_keys(&directory)?,
        });
        Ok(())
    }

    fn record<T>(&mut self, step: Step, outcome: Result<T, impl Into<Error>>) -> Option<T> {
        outcome.map_err(|error| self.failures.push((step, error.into()))).ok()
    }
}

/// Locks an etcd member's directory. Returns `None` if the directory is a Chainfire member's.
fn lock_etcd_directory(config: &Config) -> storage::Result<Option<DataDir>> {
    let directory = match setup::lock_directory(config, None) {
        // etcd locks its files and not the directory, so a running Chainfire holds this lock.
        Err(storage::Error::Locked { .. }) if DataDir::has_member(&config.data_dir) => {
            return Ok(None);
        }
        directory => directory?,
    };
    match directory.contents()? {
        DirContents::Etcd => Ok(Some(directory)),
        DirContents::Member(_) => Ok(None),
        DirContents::Empty => {
            let expected = "an etcd member's data directory";
            Err(storage::Error::Unrecognised { path: config.data_dir.clone(), expected })
        }
    }
}
