//! The policy extensions of one certificate, and how they change the valid policy tree.

use std::collections::{HashMap, HashSet};

/// The encoded object identifier of a policy.
pub type Policy<'a> = &'a [u8];

pub const ANY_POLICY: Policy = &[0x55, 0x1d, 0x20, 0];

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
pub type Level<'a> = HashMap<Policy<'a>, Vec<Policy<'a>>>;

impl<'a> Policies<'a> {
    /// Computes this certificate's level of the policy tree from the level of its issuer.
    pub fn descend(&self, above: &Level<'a>, allows_any_policy: bool) -> Level<'a> {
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

    pub fn map(&self, level: &mut Level<'a>) {
        for (policy, equivalents) in &self.mappings {
            if level.contains_key(policy) || level.contains_key(ANY_POLICY) {
                level.insert(policy, equivalents.clone());
            }
        }
    }

    pub fn maps_any_policy(&self) -> bool {
        self.mappings.iter().any(|(from, to)| *from == ANY_POLICY || to.contains(&ANY_POLICY))
    }
}
