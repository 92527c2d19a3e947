//! Compares a library with its signature.
//!
//! Every library for Apple's ARM processors is signed, if only by its linker, and the signature has
//! a digest of each page. macOS kills a process that runs a page with the wrong digest, so every
//! page is compared with its digest here. Who signed it is left for the system to check.

use object::macho;
use object::read::macho::LoadCommandVariant;

use super::file::{LE, MachO};
use crate::format::{Damage, ensure};

/// The number by which a signature names SHA-256.
const SHA256: u8 = 2;
/// The most parts that a signature may have. A real one has a list of digests for each hash
/// function, and a few other parts.
const PART_LIMIT: usize = 64;

pub(super) fn check(file: &MachO) -> Result<(), Damage> {
    if let Some(digests) = digests(file)? {
        ensure!(matches(digests, file.bytes) == Some(true), "it does not match its signature");
    }
    Ok(())
}

/// The part of the library's signature that lists the SHA-256 digests of its pages, if it has one.
pub(super) fn digests<'a>(file: &MachO<'a>) -> Result<Option<&'a [u8]>, Damage> {
    let command = file.commands.iter().find(|it| it.cmd() == macho::LC_CODE_SIGNATURE);
    let Some(LoadCommandVariant::LinkeditData(it)) = command.map(|it| it.variant()).transpose()?
    else {
        return Ok(None);
    };
    let parts = signature_parts(it.data(LE, file.bytes)?);
    let parts = parts.ok_or(Damage("its signature is blank or cut short".into()))?;
    Ok(parts.into_iter().find(|part| has_sha256_digests(part)))
}

/// Reads the number at the offset `at`. Numbers in a signature are big-endian, and have 32 bits.
fn number(bytes: &[u8], at: usize) -> Option<usize> {
    Some(u32::from_be_bytes(*bytes.get(at..)?.first_chunk()?) as usize)
}

/// Splits a signature into its parts, or returns `None` if it is damaged.
///
/// A signature begins with a magic number, its length and the number of its parts. The kind and the
/// offset of each part follow. Each part begins with a magic number and a length of its own.
fn signature_parts(signature: &[u8]) -> Option<Vec<&[u8]>> {
    let count = number(signature, 8).filter(|count| (1..=PART_LIMIT).contains(count))?;
    (number(signature, 0)? == macho::CSMAGIC_EMBEDDED_SIGNATURE as usize).then_some(())?;
    let part = |index: usize| {
        let part = signature.get(number(signature, 16 + 8 * index).filter(|&at| at > 0)?..)?;
        part.get(..number(part, 4).filter(|&length| length >= 8)?)
    };
    (0..count).map(part).collect()
}

/// Whether `part` is a code directory, which is Apple's name for a list of digests, and uses SHA-256.
fn has_sha256_digests(part: &[u8]) -> bool {
    number(part, 0) == Some(macho::CSMAGIC_CODEDIRECTORY as usize) && part.get(37) == Some(&SHA256)
}

/// Compares each page with its digest in a code directory. Returns `None` if the directory is
/// damaged. The offsets are those of the fields of Apple's `CS_CodeDirectory`.
fn matches(directory: &[u8], bytes: &[u8]) -> Option<bool> {
    let (first_digest, count) = (number(directory, 16)?, number(directory, 28)?);
    let signed = bytes.get(..number(directory, 32)?)?;
    let page_size = 1_usize.checked_shl((*directory.get(39)?).into()).filter(|&size| size > 1)?;
    let digests = directory.get(first_digest..)?.as_chunks::<32>().0.get(..count)?;
    Some(signed.chunks(page_size).map(hmac_sha256::Hash::hash).eq(digests.iter().copied()))
}
