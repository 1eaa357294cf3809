//! Reading a shared secret from a file.

use std::ops::RangeInclusive;
use std::path::Path;
use std::{fs, io};

const KEY_BYTES: RangeInclusive<usize> = 32..=1024;

/// Reads the shared key. A byte-order mark and surrounding whitespace are removed, because an
/// editor may have added them on only some nodes.
pub fn read_key(path: &Path) -> io::Result<Vec<u8>> {
    let mut content = Vec::new();
    let limit = 2 * *KEY_BYTES.end() as u64;
    io::Read::read_to_end(&mut io::Read::take(fs::File::open(path)?, limit), &mut content)?;
    let key = content.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&content).trim_ascii();
    if !KEY_BYTES.contains(&key.len()) || !key.iter().all(u8::is_ascii_graphic) {
        return Err(io::Error::other(
            "it must be one word of 32 to 1024 ASCII characters, as `openssl rand -base64 32` prints",
        ));
    }
    Ok(key.to_vec())
}
