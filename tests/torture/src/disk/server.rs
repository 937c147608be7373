//! A file system of one file, whose writes can be held or failed.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::ExitCode;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyEntry, ReplyOpen,
    ReplyWrite, Request, WriteFlags,
};

use super::{FILE_NAME, Order, Writes};

const FILE: INodeNo = INodeNo(2);
const UNCHANGING: Duration = Duration::from_secs(24 * 3600);
const SECTOR_BYTES: usize = 512;

struct Passage {
    volume: File,
    size_bytes: u64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    writes: Writes,
    caught: u64,
    held: Vec<Held>,
}

struct Held {
    offset: u64,
    /// Empty if it has landed.
    data: Vec<u8>,
    len: u32,
    reply: ReplyWrite,
}

/// Obeys the orders on standard input, and answers each with the count of writes caught.
pub fn serve(volume: &Path, mount: &Path) -> anyhow::Result<ExitCode> {
    let volume = File::options().read(true).write(true).open(volume)?;
    let size_bytes = volume.metadata()?.len();
    let passage = Arc::new(Passage { volume, size_bytes, state: Mutex::default() });
    let _session = fuser::spawn_mount(Mounted(passage.clone()), mount, &Default::default())?;
    println!("0");
    for line in io::stdin().lines() {
        let order = serde_json::from_str(&line?)?;
        let mut state = passage.state();
        match order {
            Order::Treat(Writes::Land) => state.writes = Writes::Land,
            Order::Treat(writes) => (state.writes, state.caught) = (writes, 0),
            Order::Release => {
                fastrand::shuffle(&mut state.held);
                for Held { offset, data, len, reply } in state.held.drain(..) {
                    passage.land(offset, &data);
                    reply.written(len);
                }
            }
            Order::Count => {}
        }
        println!("{}", state.caught);
    }
    // Unmounting could wait for the loop device. Ending fails whatever that still asks.
    std::process::exit(0)
}

impl Passage {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("a panic ends the process")
    }

    fn land(&self, offset: u64, data: &[u8]) {
        self.volume.write_all_at(data, offset).expect("write to the volume's file");
    }

    fn attributes(&self, ino: INodeNo) -> FileAttr {
        FileAttr {
            ino,
            size: self.size_bytes,
            blocks: self.size_bytes / SECTOR_BYTES as u64,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: if ino == FILE { FileType::RegularFile } else { FileType::Directory },
            perm: 0o700,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            flags: 0,
            blksize: SECTOR_BYTES as u32,
        }
    }
}

struct Mounted(Arc<Passage>);

impl Filesystem for Mounted {
    /// Without these, a held write would hold the requests behind it too.
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let refused = || io::Error::other("FUSE cannot keep many direct requests in flight");
        config.add_capabilities(InitFlags::FUSE_ASYNC_DIO).map_err(|_| refused())?;
        config.set_max_background(1024).map_err(|_| refused())?;
        Ok(())
    }

    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        if name == FILE_NAME {
            reply.entry(&UNCHANGING, &self.0.attributes(FILE), Generation(0));
        } else {
            reply.error(Errno::ENOENT);
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&UNCHANGING, &self.0.attributes(ino));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let mut data = vec![0; self.0.size_bytes.saturating_sub(offset).min(size.into()) as usize];
        self.0.volume.read_exact_at(&mut data, offset).expect("read the volume's file");
        reply.data(&data);
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let (mut state, len) = (self.0.state(), data.len() as u32);
        match state.writes {
            Writes::Land | Writes::LandUnanswered | Writes::LandAndFail => {
                self.0.land(offset, data);
            }
            Writes::TearAndFail => {
                let sectors = (offset..).step_by(SECTOR_BYTES).zip(data.chunks(SECTOR_BYTES));
                sectors.filter(|_| fastrand::bool()).for_each(|(at, bytes)| self.0.land(at, bytes));
            }
            Writes::Wait | Writes::Fail => {}
        }
        match state.writes {
            Writes::Land => return reply.written(len),
            Writes::Wait => state.held.push(Held { offset, data: data.to_vec(), len, reply }),
            Writes::LandUnanswered => {
                state.held.push(Held { offset, data: Vec::new(), len, reply });
            }
            Writes::Fail | Writes::LandAndFail | Writes::TearAndFail => reply.error(Errno::EIO),
        }
        state.caught += 1;
    }

    /// The machine never loses power, so its page cache is as good as a disk.
    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.ok();
    }
}
