//! Logs the notices that arose while the configuration was read.

use tracing::{info, warn};

use crate::config::{Notice, Origin};

const NO_EFFECT: &str = "setting has no effect in Chainfire";

pub fn log(notice: &Notice) {
    match notice {
        Notice::NoEffect { origin, name } => log_no_effect(origin, name),
        Notice::Unknown { origin, nearest } => {
            warn!(setting = %origin, did_you_mean = nearest, "ignored an unknown setting");
        }
        Notice::Unusable { variable, reason } => {
            warn!(
                variable,
                reason, "ignored a variable that etcd does not read, and that cannot be used"
            );
        }
        Notice::UsedVariable(variable) => info!(variable, "read a setting from the environment"),
        Notice::UsedFile(path) => info!(path = %path.display(), "read the config file"),
        Notice::Overridden(setting) => {
            warn!(%setting, "ignored a setting because there is a config file");
        }
    }
}

/// Logs that a setting has no effect. Where etcd logs a line about the setting that is true here
/// too, the line includes etcd's text, so that scripts find it.
fn log_no_effect(setting: &Origin, name: &str) {
    match name {
        "socket-reuse-address" => info!(%setting, "{NO_EFFECT}: SO_REUSEADDR is always on"),
        "bootstrap-defrag-threshold-megabytes" => {
            info!(%setting, "{NO_EFFECT}. Skipping defragmentation at start-up");
        }
        "max-snapshots" => warn!(
            %setting,
            "{NO_EFFECT}. In etcd, --max-snapshots is deprecated in 3.6 and will be \
             decommissioned in 3.8."
        ),
        // `write-only` is etcd's default stage, which allows no v2 data.
        "v2-deprecation" => warn!(
            %setting,
            v2_deprecation = "write-only",
            "{NO_EFFECT}. In etcd, --v2-deprecation is deprecated and scheduled for removal in \
             v3.8. The default value is enforced, ignoring user input."
        ),
        _ => info!(%setting, "{NO_EFFECT}"),
    }
}
