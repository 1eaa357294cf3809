//! Reading the rows of etcd's `key` bucket. The store encodes them, since HashKV is defined on them.

use chainfire_proto::mvccpb::KeyValue;
use prost::Message;

/// A row of the `key` bucket that has been decoded and validated.
pub struct EtcdRow {
    /// The number of the change among those of its revision.
    pub sub: u32,
    /// A tombstone has only its key and revision. A row that only advances the revision has no key.
    pub kv: KeyValue,
}

impl EtcdRow {
    /// The bound on revisions and versions. It is far beyond any real one, and far from overflow.
    pub const MAX_REVISION: i64 = 1 << 62;

    pub fn decode(key: &[u8], value: &[u8]) -> Result<Self, &'static str> {
        let revision = || {
            let (main, rest) = key.split_first_chunk()?;
            let (sub, mark) = rest.strip_prefix(b"_")?.split_first_chunk()?;
            let main = Some(i64::from_be_bytes(*main))
                .filter(|main| (0..=Self::MAX_REVISION).contains(main))?;
            Some((main, u32::try_from(u64::from_be_bytes(*sub)).ok()?, mark))
        };
        let (main, sub, mark) = revision().ok_or("a revision is malformed")?;
        let kv = KeyValue::decode(value).map_err(|_| "a key's row is malformed")?;
        let is_put = kv.mod_revision == main
            && (1..=main).contains(&kv.create_revision)
            && (1..=Self::MAX_REVISION).contains(&kv.version);
        let kv = match mark {
            b"" if is_put && !kv.key.is_empty() => kv,
            b"" if value.is_empty() => KeyValue { mod_revision: main, ..kv },
            b"t" if !kv.key.is_empty() => {
                KeyValue { key: kv.key, mod_revision: main, ..Default::default() }
            }
            _ => return Err("a key's row contradicts its revision"),
        };
        Ok(Self { sub, kv })
    }
}
