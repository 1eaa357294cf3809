//! Reading certificates, keys and revocation lists, however an editor has saved them.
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

/// Each text completes a sentence that starts with the file.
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

/// A chain to show, leaf first.
pub fn chain(file: &[u8]) -> Result<Vec<CertificateDer<'static>>, Error> {
    certificates(blocks(file)?.iter().filter(|block| block.label == "CERTIFICATE"))
}

/// A bundle to trust. As in etcd, a certificate counts under any label.
pub fn authorities(file: &[u8]) -> Result<Authorities, Error> {
    let is_certificate = |block: &&Block| {
        block.label == "CERTIFICATE"
            || block.der().is_ok_and(|der| Certificate::decode(&der).is_some())
    };
    certificates(blocks(file)?.iter().filter(is_certificate)).map(Authorities::new)
}

/// The first key. As in Go, its content tells its form, whatever its label says.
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

/// Only the serial numbers count, as in etcd: not who signed a list, nor when it is due.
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

/// A block without its end is an error, since it may be a file that is still being written.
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
