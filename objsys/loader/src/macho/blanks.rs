//! Finds the parts that a writer has yet to fill in.
//!
//! Every library for Apple's ARM processors is signed, if only by its linker, and the signature has
//! a digest of each page. macOS kills a process that runs a page with the wrong digest, so they are
//! all compared here. A library with no such digests is searched for zeros.

use object::macho;
use object::read::macho::{LoadCommandVariant, Nlist as _, Section as _};

use super::file::{LE, MachO, name};
use crate::format::{Damage, ensure};

/// The smallest sector of any disk.
const SECTOR: usize = 512;

/// The number by which a signature names SHA-256.
const SHA256: u8 = 2;
/// A signature has one list of digests for each kind of digest, and a few other parts.
const PART_LIMIT: usize = 64;

pub(super) fn check(file: &MachO) -> Result<(), Damage> {
    for command in &file.commands {
        match command.variant()? {
            LoadCommandVariant::Uuid(id) => ensure!(id.uuid != [0; 16], "its UUID is still blank"),
            LoadCommandVariant::LinkeditData(it) if command.cmd() == macho::LC_CODE_SIGNATURE => {
                let parts = signature_parts(it.data(LE, file.bytes)?);
                let parts = parts.ok_or(Damage("its signature is blank or cut short".into()))?;
                if let Some(digests) = parts.into_iter().find(|part| has_sha256_digests(part)) {
                    let is_signed = matches(digests, file.bytes) == Some(true);
                    ensure!(is_signed, "it does not match its signature");
                    return Ok(());
                }
            }
            _ => {}
        }
    }
    search_for_zeros(file)
}

/// A number in a signature.
fn number(bytes: &[u8], at: usize) -> Option<usize> {
    Some(u32::from_be_bytes(*bytes.get(at..)?.first_chunk()?) as usize)
}

/// A signature has its magic number, its length and a count, and then each part's kind and offset.
/// Each part begins with a magic number and a length of its own.
fn signature_parts(signature: &[u8]) -> Option<Vec<&[u8]>> {
    let count = number(signature, 8).filter(|count| (1..=PART_LIMIT).contains(count))?;
    (number(signature, 0)? == macho::CSMAGIC_EMBEDDED_SIGNATURE as usize).then_some(())?;
    let part = |index: usize| {
        let part = signature.get(number(signature, 16 + 8 * index).filter(|&at| at > 0)?..)?;
        part.get(..number(part, 4).filter(|&length| length >= 8)?)
    };
    (0..count).map(part).collect()
}

fn has_sha256_digests(part: &[u8]) -> bool {
    number(part, 0) == Some(macho::CSMAGIC_CODEDIRECTORY as usize) && part.get(37) == Some(&SHA256)
}

/// Compares each page with its digest in a code directory. `None` if that contradicts itself.
fn matches(directory: &[u8], bytes: &[u8]) -> Option<bool> {
    let (first_digest, count) = (number(directory, 16)?, number(directory, 28)?);
    let signed = bytes.get(..number(directory, 32)?)?;
    let page_size = 1_usize.checked_shl((*directory.get(39)?).into()).filter(|&size| size > 1)?;
    let digests = directory.get(first_digest..)?.as_chunks::<32>().0.get(..count)?;
    Some(signed.chunks(page_size).map(hmac_sha256::Hash::hash).eq(digests.iter().copied()))
}

/// Code never has a sector of zeros, and a symbol that is linked always has a name.
fn search_for_zeros(file: &MachO) -> Result<(), Damage> {
    for section in file.sections() {
        if section.flags(LE).contains(macho::S_ATTR_PURE_INSTRUCTIONS) {
            let lead = (section.offset(LE) as usize).wrapping_neg() % SECTOR;
            let code = file.contents(section)?;
            let (sectors, _) = code.get(lead..).unwrap_or_default().as_chunks::<SECTOR>();
            ensure!(
                !code.starts_with(&[0; 8]) && !sectors.contains(&[0; SECTOR]),
                "section {} has a blank part",
                name(section)
            );
        }
    }
    for symbol in file.symbols.iter().filter(|symbol| !symbol.is_stab()) {
        let is_linked = symbol.n_type().contains(macho::N_EXT) || symbol.n_type().0 == 0;
        let name = symbol.name(LE, file.symbols.strings())?;
        ensure!(!is_linked || !name.is_empty(), "its symbols are partly blank");
    }
    Ok(())
}
