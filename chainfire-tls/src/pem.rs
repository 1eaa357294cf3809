//! Reads certificates, keys and revocation lists, in any text encoding and with any line ends that
//! an editor may have saved them with.
//!
//! No error quotes the content, since that may be a key.

use std::collections::HashSet;

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use x509_parser::parse_x509_crl;

use crate::x509::{Authorities, Certificate, Serial};

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new()
        .with_decode_allow_trailing_bits(true)
        .with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// Why a file cannot be used. Each text completes a sentence that starts with the file's name.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("has a PEM block that is damaged or cut short")]
    DamagedBlock,
    #[error("holds no certificate in PEM form")]
    NoCertificate,
    #[error("has a damaged certificate, no. {0}")]
    DamagedCertificate(usize),
    #[error("holds no private key in PEM form")]
    NoKey,
    #[error("holds an encrypted key; remove its passphrase")]
    EncryptedKey,
    #[error("holds a key that is not in PKCS#1, SEC1 or PKCS#8 form")]
    KeyForm,
    #[error("is not a revocation list in PEM or DER form")]
    NoRevocationList,
}

/// Reads a certificate chain to present, which starts with the leaf.
pub fn chain(file: &[u8]) -> Result<Vec<CertificateDer<'static>>, Error> {
    certificates(blocks(file)?.iter().filter(|block| block.label == "CERTIFICATE"))
}

/// Reads a bundle of certificates to trust. As in etcd, a certificate counts under any PEM label.
pub fn authorities(file: &[u8]) -> Result<Authorities, Error> {
    let is_certificate = |block: &&Block| {
        block.label == "CERTIFICATE"
            || block.der().is_ok_and(|der| Certificate::decode(&der).is_some())
    };
    certificates(blocks(file)?.iter().filter(is_certificate)).map(Authorities::new)
}

/// Reads the first private key. As in Go, the content decides the key's format, whatever its label
/// says.
pub fn private_key(file: &[u8]) -> Result<PrivateKeyDer<'static>, Error> {
    let is_key =
        |block: &Block| block.label == "PRIVATE KEY" || block.label.ends_with(" PRIVATE KEY");
    let block = blocks(file)?.into_iter().find(is_key).ok_or(Error::NoKey)?;
    PrivateKeyDer::try_from(block.der()?).ok().filter(|_| !block.has_encryption_header).ok_or(
        match block.has_encryption_header || block.label.starts_with("ENCRYPTED") {
            true => Error::EncryptedKey,
            false => Error::KeyForm,
        },
    )
}

/// Reads the serial numbers in revocation lists. As in etcd, neither a list's signature nor its
/// expiry is checked.
pub fn revoked_serials(file: &[u8]) -> Result<HashSet<Serial>, Error> {
    let blocks = blocks(file)?;
    let lists = blocks.iter().filter(|block| block.label == "X509 CRL").map(Block::der);
    let mut lists = lists.collect::<Result<Vec<_>, _>>()?;
    if lists.is_empty() {
        lists.push(file.to_vec());
    }
    let mut serials = HashSet::new();
    for der in &lists {
        let Ok(([], list)) = parse_x509_crl(der) else { return Err(Error::NoRevocationList) };
        serials.extend(list.iter_revoked_certificates().map(|entry| entry.serial().clone()));
    }
    Ok(serials)
}

fn certificates<'a>(
    blocks: impl Iterator<Item = &'a Block>,
) -> Result<Vec<CertificateDer<'static>>, Error> {
    let mut certificates = Vec::new();
    for block in blocks {
        let der = block.der()?;
        Certificate::decode(&der).ok_or(Error::DamagedCertificate(certificates.len() + 1))?;
        certificates.push(der.into());
    }
    if certificates.is_empty() { Err(Error::NoCertificate) } else { Ok(certificates) }
}

#[derive(Default)]
struct Block {
    label: String,
    has_encryption_header: bool,
    base64: String,
}

impl Block {
    fn der(&self) -> Result<Vec<u8>, Error> {
        BASE64.decode(&self.base64).map_err(|_| Error::DamagedBlock)
    }
}

/// Splits a file into PEM blocks. A block with no end line is an error, since the file may still be
/// being written.
fn blocks(file: &[u8]) -> Result<Vec<Block>, Error> {
    // Two files may have been joined with no line end between them.
    let text = text(file).replace("----------BEGIN ", "-----\n-----BEGIN ");
    let (mut blocks, mut open) = (Vec::new(), None::<Block>);
    for line in text.split(['\n', '\r', '\u{feff}']).map(str::trim) {
        match (line.strip_prefix("-----BEGIN "), line.strip_prefix("-----END "), &mut open) {
            (Some(rest), _, None) => {
                let label = rest.strip_suffix("-----").ok_or(Error::DamagedBlock)?.to_owned();
                open = Some(Block { label, ..Block::default() });
            }
            (_, _, None) => {}
            (_, Some(rest), Some(block)) if rest.starts_with(&format!("{}-----", block.label)) => {
                blocks.extend(open.take());
            }
            (None, None, Some(block)) if line.contains(':') => {
                block.has_encryption_header |= line == "Proc-Type: 4,ENCRYPTED";
            }
            (None, None, Some(block)) => block.base64.extend(line.split_whitespace()),
            _ => return Err(Error::DamagedBlock),
        }
    }
    if open.is_some() { Err(Error::DamagedBlock) } else { Ok(blocks) }
}

/// Decodes a file as UTF-16 if it starts with that byte order mark, and otherwise as UTF-8.
fn text(file: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = file.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units)
    };
    match file {
        [0xff, 0xfe, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(file).into_owned(),
    }
}
