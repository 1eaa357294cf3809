//! `chainfire verify` checks the data of a stopped member.

use super::args::StoppedMember;
use super::error::ToolResult;
use crate::node::offline::{self, Verified};

pub fn run(member: StoppedMember) -> ToolResult<String> {
    let Verified { identity, state, hash, last_entry } = offline::verify(&member.config()?)?;
    Ok(format!(
        "The data of member {:x} of cluster {:x} is sound.\n\
         Its log ends at entry {} of term {}, and is known to be committed up to entry {}.\n\
         There the revision is {}, the last compaction is at {}, and HashKV is {}.\n",
        identity.member_id,
        identity.cluster_id,
        last_entry.index,
        last_entry.term,
        state.applied.index,
        hash.revision,
        hash.compact_revision,
        hash.hash,
    ))
}
