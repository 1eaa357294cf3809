//! The arguments of `chainfire migrate check`, and the order of its checks.
//!
//! The command changes no key, no setting and no file. Whatever it could not see is listed as not
//! checked, and is never reported as sound.

use std::env;
use std::ffi::OsString;
use std::process::ExitCode;

use chainfire_client::Client;
use clap::Args;

use super::report::Report;
use super::survey::Survey;
use super::{cluster, member};
use crate::cli::console::print;
use crate::cli::tools::error::ToolResult;
use crate::cli::tools::remote::RemoteArgs;

/// The variables by which an environment describes a member without any flag.
const MEMBER_VARIABLES: [&str; 2] = ["ETCD_DATA_DIR", "ETCD_CONFIG_FILE"];

#[derive(Args)]
pub struct CheckArgs {
    /// Check only the member, and contact no cluster
    #[arg(long)]
    offline: bool,
    /// The flags of an etcd member on this machine, to check it too
    #[arg(last = true)]
    member_flags: Vec<OsString>,
    #[command(flatten)]
    remote: RemoteArgs,
}

pub fn run(CheckArgs { offline, member_flags, remote }: CheckArgs) -> ToolResult<ExitCode> {
    let is_set = |name: &&str| env::var_os(name).is_some_and(|value| !value.is_empty());
    let has_member = !member_flags.is_empty() || MEMBER_VARIABLES.iter().any(is_set);
    if offline && !has_member {
        return Err("--offline needs a member's flags, after --".into());
    }

    let mut report = Report::default();
    let local = if has_member {
        member::check(member_flags, &mut report)?
    } else {
        report.skip(
            "the members' flags, certificates, files and free space; on each member's machine, \
             run this command with that member's flags after --",
        );
        report.skip(member::EQUAL_SETTINGS);
        None
    };
    if offline {
        report.skip("the cluster's versions, members, alarms and reserved keys");
    } else {
        let connection = &remote.connection;
        let take = async |client: Client| {
            Ok(Survey::take(&client, connection.urls(), &connection.dialer()?).await)
        };
        match remote.run(take)? {
            Ok(survey) => cluster::check(&survey, local.as_ref(), &mut report),
            Err(error) => cluster::report_failure("The cluster", &error, &mut report),
        }
    }
    let printed = print(&report.render(remote.write_out));
    Ok(report.failure().unwrap_or(printed))
}
