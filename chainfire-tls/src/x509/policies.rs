//! Certificate policies (RFC 5280, 6.1).
//!
//! TLS asks for no particular policy, so a chain fails only if one of its certificates requires an
//! explicit policy and none is valid all the way down. The valid policy tree is not empty exactly
//! when its deepest level is not, so only that level is kept.

use std::collections::{HashMap, HashSet};

use super::certificate::Certificate;
use super::refusal::{Reason, Refusal};

/// The encoded object identifier of a policy.
pub type Policy<'a> = &'a [u8];

const ANY_POLICY: Policy = &[0x55, 0x1d, 0x20, 0];

/// The policy extensions of one certificate. Each count is the number of certificates that may
/// follow this one before the rule takes effect.
#[derive(Default)]
pub struct Policies<'a> {
    pub asserted: HashSet<Policy<'a>>,
    /// Maps each policy of the issuer to its equivalents below the subject.
    pub mappings: HashMap<Policy<'a>, Vec<Policy<'a>>>,
    pub require_explicit_policy: Option<u32>,
    pub inhibit_policy_mapping: Option<u32>,
    pub inhibit_any_policy: Option<u32>,
}

/// For each valid policy, the policies that continue it in the next certificate.
type Level<'a> = HashMap<Policy<'a>, Vec<Policy<'a>>>;

/// Checks the policies of `chain`, which runs from the leaf to the root. The root's own extensions
/// do not count.
pub fn check(chain: &[&Certificate]) -> Result<(), Refusal> {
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

impl<'a> Policies<'a> {
    /// Computes this certificate's level of the policy tree from the level of its issuer.
    fn descend(&self, above: &Level<'a>, allows_any_policy: bool) -> Level<'a> {
        let expected: HashSet<Policy> = above.values().flatten().copied().collect();
        let mut valid = self.asserted.clone();
        let asserts_any_policy = valid.remove(ANY_POLICY);
        if !expected.contains(ANY_POLICY) {
            valid.retain(|policy| expected.contains(policy));
        }
        if asserts_any_policy && allows_any_policy {
            valid.extend(expected);
        }
        valid.into_iter().map(|policy| (policy, vec![policy])).collect()
    }

    fn map(&self, level: &mut Level<'a>) {
        for (policy, equivalents) in &self.mappings {
            if level.contains_key(policy) || level.contains_key(ANY_POLICY) {
                level.insert(policy, equivalents.clone());
            }
        }
    }

    fn maps_any_policy(&self) -> bool {
        self.mappings.iter().any(|(from, to)| *from == ANY_POLICY || to.contains(&ANY_POLICY))
    }
}
