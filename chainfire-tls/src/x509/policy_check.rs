//! Checks the certificate policies of a chain (RFC 5280, 6.1).
//!
//! TLS asks for no particular policy, so a chain fails only if one of its certificates requires an
//! explicit policy and none is valid all the way down. The valid policy tree is not empty exactly
//! when its deepest level is not, so only that level is kept.

use super::certificate::Certificate;
use super::policies::{ANY_POLICY, Level};
use super::refusal::{Reason, Refusal};

/// Checks the policies of `chain`, which runs from the leaf to the root. The root's own extensions
/// do not count.
pub fn check_policies(chain: &[&Certificate]) -> Result<(), Refusal> {
    let [leaf, intermediates @ .., _root] = chain else { return Ok(()) };
    let (mut explicit_policy, mut policy_mapping, mut any_policy) = (u32::MAX, u32::MAX, u32::MAX);
    let mut level = Level::from([(ANY_POLICY, vec![ANY_POLICY])]);
    let mut all_have_policies = true;

    for certificate in intermediates.iter().rev() {
        let (policies, is_self_issued) =
            (&certificate.extensions.policies, certificate.is_self_issued());
        level = policies.descend(&level, any_policy > 0 || is_self_issued);
        all_have_policies &= !policies.asserted.is_empty();
        if policy_mapping == 0 {
            level.retain(|policy, _| !policies.mappings.contains_key(policy));
        } else if all_have_policies && policies.maps_any_policy() {
            return Err(certificate.refuse(Reason::Policy("it maps to or from anyPolicy")));
        } else {
            policies.map(&mut level);
        }
        for (count, limit) in [
            (&mut explicit_policy, policies.require_explicit_policy),
            (&mut policy_mapping, policies.inhibit_policy_mapping),
            (&mut any_policy, policies.inhibit_any_policy),
        ] {
            *count =
                count.saturating_sub(u32::from(!is_self_issued)).min(limit.unwrap_or(u32::MAX));
        }
    }

    let policies = &leaf.extensions.policies;
    let is_required = explicit_policy <= 1 || policies.require_explicit_policy == Some(0);
    if is_required && policies.descend(&level, any_policy > 0).is_empty() {
        let problem = "the chain requires an explicit policy, and none holds for all of it";
        return Err(leaf.refuse(Reason::Policy(problem)));
    }
    Ok(())
}
