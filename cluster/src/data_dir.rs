//! The node's own directory: its lock, its identity, and the envelope of its files.
//!
//! Each file starts with 8 bytes of magic, a little-endian format version, and a CRC-32C of those.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use betroth_types::{ClusterId, Epoch, NodeId, codec};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::same_disk::random;
use crate::{Config, StartError};

const MAGIC: &[u8; 8] = b"BETROTHD";
const FORMAT: u32 = 1;
pub(crate) const HEADER_BYTES: usize = 16;
pub(crate) const IDENTITY: &str = "identity";

/// A killed process keeps its lock for the moment that it takes to exit.
const LOCK_PATIENCE: Duration = Duration::from_millis(500);

#[derive(Serialize, Deserialize)]
struct Identity {
    /// Durable before anyone else hears of it, so that a first start can be run again.
    id: u128,
    /// Written last in a first start. Until then the directory is bound to nothing.
    place: Option<Place>,
}

/// A node's place in its cluster.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Place {
    pub name: String,
    pub node: NodeId,
    pub cluster: ClusterId,
    pub epoch: Epoch,
    /// The peer addresses known at joining, for a start that has no catalog yet.
    pub seeds: Vec<(NodeId, String)>,
    pub witness: bool,
}

/// A data directory, locked for as long as this lives.
pub(crate) struct DataDir {
    path: PathBuf,
    handle: File,
    identity: Identity,
}

pub(crate) fn is_initialized(path: &Path) -> bool {
    match read_value::<Identity>(&path.join(IDENTITY)) {
        Ok(identity) => identity.is_some_and(|identity| identity.place.is_some()),
        Err(_) => true,
    }
}

pub(crate) fn place_of(path: &Path) -> Result<Option<Place>, StartError> {
    Ok(read_value::<Identity>(&path.join(IDENTITY))?.and_then(|identity| identity.place))
}

impl DataDir {
    pub fn open(path: &Path) -> Result<DataDir, StartError> {
        let failed = || StartError::io(format!("use {} as a data directory", path.display()));
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(failed())?;
        let handle = File::open(path).map_err(failed())?;
        let deadline = Instant::now() + LOCK_PATIENCE;
        while let Err(error) = handle.try_lock() {
            match error {
                TryLockError::Error(error) => return Err(failed()(error)),
                _ if Instant::now() > deadline => {
                    return Err(StartError::DataDirInUse(path.into()));
                }
                _ => std::thread::sleep(Duration::from_millis(10)),
            }
        }
        if let Some(identity) = read_value(&path.join(IDENTITY))? {
            return Ok(DataDir { path: path.into(), handle, identity });
        }

        for entry in fs::read_dir(path).map_err(failed())? {
            let name = entry.map_err(failed())?.file_name();
            if name != "lost+found" && name != *draft_of(IDENTITY) {
                return Err(StartError::ForeignDataDir(path.into()));
            }
        }
        let identity = Identity { id: random().map_err(failed())?, place: None };
        let dir = DataDir { path: path.into(), handle, identity };
        dir.write_value(IDENTITY, &dir.identity).map_err(failed())?;
        File::open(path.join("..")).and_then(|parent| parent.sync_all()).map_err(failed())?;
        Ok(dir)
    }

    pub fn id(&self) -> u128 {
        self.identity.id
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    /// The place that the directory had when it was opened, which `config` must fit.
    pub fn place(&self, config: &Config) -> Result<Option<Place>, StartError> {
        let Some(place) = self.identity.place.clone() else { return Ok(None) };
        let path = self.path.clone();
        if (place.cluster, place.epoch) != (config.volume.cluster, config.volume.epoch) {
            Err(StartError::OtherVolume { path, cluster: place.cluster, epoch: place.epoch })
        } else if place.name != config.name {
            Err(StartError::OtherName { path, name: place.name })
        } else {
            Ok(Some(place))
        }
    }

    pub fn settle(&self, place: &Place) -> io::Result<()> {
        self.write_value(IDENTITY, &Identity { id: self.id(), place: Some(place.clone()) })
    }

    /// Replaces a file with one checksummed value.
    pub fn write_value(&self, name: &str, value: &impl Serialize) -> io::Result<()> {
        let mut body = codec::encode(value);
        body.extend(crc32c::crc32c(&body).to_le_bytes());
        self.replace(name, &body).map(drop)
    }

    /// Replaces a file with a header and `body`, durably, and all or nothing.
    pub fn replace(&self, name: &str, body: &[u8]) -> io::Result<File> {
        let draft = self.file(&draft_of(name));
        let mut file =
            OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        file.write_all(&header(FORMAT))?;
        file.write_all(body)?;
        file.sync_all()?;
        fs::rename(draft, self.file(name))?;
        self.handle.sync_all()?;
        Ok(file)
    }
}

fn draft_of(name: &str) -> String {
    format!("{name}.new")
}

fn header(format: u32) -> Vec<u8> {
    let mut header = [&MAGIC[..], &format.to_le_bytes()].concat();
    header.extend(crc32c::crc32c(&header).to_le_bytes());
    header
}

pub(crate) fn damaged(path: &Path, problem: impl ToString) -> StartError {
    StartError::Damaged { path: path.into(), problem: problem.to_string() }
}

/// Reads a whole file, header included, if it exists.
pub(crate) fn read_file(path: &Path) -> Result<Option<Vec<u8>>, StartError> {
    let bytes = match fs::read(path) {
        Ok(bytes) => bytes,
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        Err(error) => return Err(StartError::io(format!("read {}", path.display()))(error)),
    };
    let version = bytes.get(MAGIC.len()..).and_then(<[u8]>::first_chunk);
    match version.map(|v| u32::from_le_bytes(*v)).filter(|&v| bytes.starts_with(&header(v))) {
        Some(FORMAT) => Ok(Some(bytes)),
        Some(version @ FORMAT..) => Err(StartError::NewerFormat { path: path.into(), version }),
        _ => Err(damaged(path, "it does not start with a Betroth header")),
    }
}

pub(crate) fn read_value<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, StartError> {
    let Some(bytes) = read_file(path)? else { return Ok(None) };
    match bytes[HEADER_BYTES..].split_last_chunk() {
        Some((body, crc)) if crc32c::crc32c(body) == u32::from_le_bytes(*crc) => {
            codec::decode(body).map(Some).map_err(|error| damaged(path, error))
        }
        _ => Err(damaged(path, "its checksum is wrong")),
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn a_directory_keeps_its_id_in_a_private_file() {
        let root = tempfile::tempdir().unwrap();
        let path = root.path().join("a/b");
        let id = DataDir::open(&path).unwrap().id();
        assert_eq!(DataDir::open(&path).unwrap().id(), id);
        assert_eq!(fs::metadata(path.join(IDENTITY)).unwrap().permissions().mode() & 0o777, 0o600);
        assert!(!is_initialized(&path));
    }

    #[test]
    fn a_foreign_directory_is_refused_and_left_alone() {
        let root = tempfile::tempdir().unwrap();
        fs::write(root.path().join("thesis.tex"), "").unwrap();
        assert!(matches!(DataDir::open(root.path()), Err(StartError::ForeignDataDir(_))));
        assert_eq!(fs::read_dir(root.path()).unwrap().count(), 1);
    }

    #[test]
    fn a_crash_while_the_identity_was_written_is_harmless() {
        let root = tempfile::tempdir().unwrap();
        fs::write(root.path().join("identity.new"), "BETR").unwrap();
        assert!(DataDir::open(root.path()).is_ok());
    }

    #[test]
    fn a_newer_format_is_told_from_damage() {
        let root = tempfile::tempdir().unwrap();
        let file = DataDir::open(root.path()).unwrap().file(IDENTITY);
        let good = fs::read(&file).unwrap();
        for at in 0..good.len() {
            let mut bad = good.clone();
            bad[at] ^= 2;
            fs::write(&file, bad).unwrap();
            assert!(matches!(DataDir::open(root.path()), Err(StartError::Damaged { .. })), "{at}");
        }
        fs::write(&file, header(FORMAT + 1)).unwrap();
        assert!(matches!(DataDir::open(root.path()), Err(StartError::NewerFormat { .. })));
    }
}
