//! Tokens' secrets, and the files that secrets are kept in.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, anyhow, ensure};
use betroth_cluster::catalog::Digest;
use ring::digest::SHA256;
use tempfile::NamedTempFile;

const TOKEN_CHARS: std::ops::RangeInclusive<usize> = 32..=256;
const MAX_FILE_BYTES: u64 = 1 << 20;

pub(crate) fn random() -> anyhow::Result<[u8; 32]> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes).map_err(|error| anyhow!("no randomness: {error}"))?;
    Ok(bytes)
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
    digits.filter_map(|digit| char::from_digit(digit.into(), 16)).collect()
}

pub fn new_token() -> anyhow::Result<String> {
    Ok(format!("btk_{}", hex(&random()?)))
}

/// A secret is long and random, so a slow hash would add nothing.
pub fn digest(secret: &str) -> Digest {
    let mut digest = Digest::default();
    digest.copy_from_slice(ring::digest::digest(&SHA256, secret.as_bytes()).as_ref());
    digest
}

/// Refuses a file that others can read. Root may share one with a group, as orchestrators do.
pub fn read(path: &Path) -> anyhow::Result<String> {
    let shown = path.display();
    let file = File::open(path).with_context(|| format!("cannot read {shown}"))?;
    let metadata = file.metadata()?;
    let forbidden = if metadata.uid() == 0 { 0o037 } else { 0o077 };
    ensure!(
        metadata.is_dir() || metadata.mode() & forbidden == 0,
        "{shown} holds a secret, and its mode {:04o} lets others at it; run `chmod 600 {shown}`",
        metadata.mode() & 0o777
    );
    let mut text = String::new();
    let read = file.take(MAX_FILE_BYTES).read_to_string(&mut text);
    read.with_context(|| format!("cannot read {shown}"))?;
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

pub fn read_token(path: &Path) -> anyhow::Result<String> {
    let token = read(path)?.trim().to_owned();
    ensure!(
        TOKEN_CHARS.contains(&token.len()) && token.bytes().all(|byte| byte.is_ascii_graphic()),
        "{} does not hold a token, which is one word of 32 to 256 printable characters",
        path.display()
    );
    Ok(token)
}

/// Writes a file of mode 0600, whole or not at all.
pub fn write(path: &Path, text: &str, replace: bool) -> anyhow::Result<()> {
    let folder = path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
    let write = || {
        let mut draft = NamedTempFile::new_in(folder)?;
        draft.write_all(text.as_bytes())?;
        draft.as_file().sync_all()?;
        if replace { draft.persist(path) } else { draft.persist_noclobber(path) }?;
        File::open(folder)?.sync_all()
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
