//! Checks and limits that several services apply to their requests.

use chainfire_proto::v1::Reason;
use tonic::Status;

use super::error::reject;
use crate::store::View;
use crate::version;

/// Rejects a request while some member runs a release that would stop at a service's commands.
pub fn check_protocol_level(view: &View) -> Result<(), Status> {
    match view.members.all_support(version::SERVICES_PROTOCOL) {
        true => Ok(()),
        false => Err(reject(Reason::Upgrading, "some member runs an older release")),
    }
}

/// Checks the name of a mount or a tenant, which becomes part of keys, roles and command lines.
pub fn check_name(what: &str, name: &str) -> Result<(), Status> {
    let is_valid = name.len() <= 63
        && name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    let rule = "is 1 to 63 letters, digits, '.', '_' and '-', and begins with a letter or a digit";
    is_valid.then_some(()).ok_or_else(|| reject(Reason::Invalid, format!("{what}'s name {rule}")))
}

/// Returns the requested size of a page, up to `max`. A request for 0 gets `max`.
pub fn page_size(requested: u32, max: usize) -> usize {
    if requested == 0 { max } else { max.min(requested as usize) }
}
