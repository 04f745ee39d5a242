//! An open file of the simulated disk. Its locks belong to the descriptor, as Linux's OFD locks do.

use std::io;
use std::ops::Range;
use std::path::PathBuf;

use rangekv_tree::DiskFile;

use super::SimDisk;
use super::image::BLOCK_BYTES;
use super::machine::{Call, Lock, Verdict};
use super::media::{Inode, InodeNo};

pub struct SimFile {
    pub disk: SimDisk,
    pub path: PathBuf,
    pub inode: InodeNo,
    pub descriptor: u64,
    pub writable: bool,
}

impl SimFile {
    fn require_writable(&self) -> io::Result<()> {
        if self.writable { Ok(()) } else { Err(io::Error::other("not open for writing")) }
    }

    /// Syncs these bytes or all, and then calls the hook.
    fn sync_bytes(&self, bytes: Option<Range<u64>>) -> io::Result<()> {
        let result = self.write_back(bytes);
        let hook = self.disk.machine().after_sync.take();
        if let Some(mut hook) = hook {
            hook();
            self.disk.machine().after_sync.get_or_insert(hook);
        }
        result
    }

    fn write_back(&self, bytes: Option<Range<u64>>) -> io::Result<()> {
        let machine = &mut *self.disk.machine();
        let verdict = machine.enter(self.disk.process, Call::Sync);
        let inode = machine.media.inode_mut(self.inode);
        let result = match verdict {
            Verdict::Proceed if machine.ignores_syncs => return Ok(()),
            Verdict::Proceed => {
                match bytes {
                    Some(bytes) => inode.within(bytes, Inode::sync),
                    None => inode.sync(),
                }
                Ok(())
            }
            Verdict::Interrupted(error) => {
                match bytes {
                    Some(bytes) => inode.within(bytes, |it| it.fail_sync(&mut machine.rng)),
                    None => inode.fail_sync(&mut machine.rng),
                }
                Err(error)
            }
            Verdict::Refused(error) => return Err(error),
        };
        machine.note_change();
        result
    }

    fn is_rival(&self, lock: &Lock) -> bool {
        lock.inode == self.inode && lock.descriptor != self.descriptor
    }

    fn is_own(&self, lock: &Lock, byte: u64) -> bool {
        lock.descriptor == self.descriptor && lock.byte == byte
    }
}

impl DiskFile for SimFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let mut machine = self.disk.enter(Call::Read)?;
        let image = &machine.media.inode(self.inode).cached;
        if offset.saturating_add(buffer.len() as u64) > image.size_bytes() {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        image.read(buffer, offset);
        machine.bytes_read += buffer.len() as u64;
        Ok(())
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.require_writable()?;
        let mut machine = self.disk.machine();
        machine.given.iter_mut().for_each(|given| given.extend(bytes));
        let (written, result) = match machine.enter(self.disk.process, Call::Write) {
            Verdict::Proceed => (bytes.len(), Ok(())),
            Verdict::Interrupted(error) => {
                // The kernel copies a page into its cache whole or not at all.
                let stop = offset as usize + machine.rng.usize(..=bytes.len());
                ((stop - stop % BLOCK_BYTES).saturating_sub(offset as usize), Err(error))
            }
            Verdict::Refused(error) => (0, Err(error)),
        };
        let (written, result) =
            match machine.runs_out_in(self.inode, offset..offset + written as u64) {
                Some((stop, full)) => ((stop - offset) as usize, Err(full)),
                None => (written, result),
            };
        machine.bytes_written += written as u64;
        if written > 0 {
            machine.media.inode_mut(self.inode).write(&bytes[..written], offset);
            machine.note_change();
        }
        result
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_bytes(None)
    }

    /// Only some openings can, so that both ways are tried.
    fn write_durably(&self, bytes: &[u8], offset: u64) -> io::Result<bool> {
        if self.descriptor % 4 >= 2 {
            return Ok(false);
        }
        self.write_at(bytes, offset)?;
        self.sync_bytes(Some(offset..offset + bytes.len() as u64)).map(|()| true)
    }

    /// It makes nothing durable, and when it fails loses as much as a sync.
    fn start_sync(&self) -> io::Result<()> {
        let machine = &mut *self.disk.machine();
        machine.syncs_started += 1;
        match machine.enter(self.disk.process, Call::StartSync) {
            Verdict::Proceed => Ok(()),
            Verdict::Interrupted(error) => {
                machine.media.inode_mut(self.inode).fail_sync(&mut machine.rng);
                machine.note_change();
                Err(error)
            }
            Verdict::Refused(error) => Err(error),
        }
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.disk.enter(Call::Size)?.media.inode(self.inode).cached.size_bytes())
    }

    fn truncate(&self, bytes: u64) -> io::Result<()> {
        self.require_writable()?;
        let mut machine = self.disk.enter(Call::Truncate)?;
        machine.media.inode_mut(self.inode).resize(bytes);
        machine.note_change();
        Ok(())
    }

    /// As on ext4, what a failed call has allocated stays.
    fn allocate(&self, bytes: Range<u64>) -> io::Result<()> {
        self.require_writable()?;
        let mut machine = self.disk.enter(Call::Allocate)?;
        let (end, result) = match machine.runs_out_in(self.inode, bytes.clone()) {
            Some((stop, full)) => (stop, Err(full)),
            None => (bytes.end, Ok(())),
        };
        if end > bytes.start {
            machine.media.inode_mut(self.inode).allocate(bytes.start..end);
            machine.note_change();
        }
        result
    }

    fn has_holes(&self) -> io::Result<bool> {
        Ok(self.disk.enter(Call::Size)?.media.inode(self.inode).cached.holes() > 0)
    }

    fn publish(&self) -> io::Result<()> {
        let mut machine = self.disk.enter(Call::Publish)?;
        if machine.media.find(&self.path).is_some() {
            return Err(io::ErrorKind::AlreadyExists.into());
        }
        machine.media.link(&self.path, self.inode);
        machine.note_change();
        Ok(())
    }

    fn sync_directory(&self) -> io::Result<()> {
        let mut machine = self.disk.enter(Call::SyncDirectory)?;
        if machine.media.sync_directory() {
            machine.note_change();
        }
        Ok(())
    }

    fn try_lock(&self, byte: u64, exclusive: bool) -> io::Result<bool> {
        if exclusive {
            self.require_writable()?;
        }
        let locks = &mut self.disk.enter(Call::Lock)?.locks;
        let conflicts = |lock: &Lock| lock.byte == byte && (exclusive || lock.exclusive);
        if locks.iter().any(|lock| self.is_rival(lock) && conflicts(lock)) {
            return Ok(false);
        }
        locks.retain(|lock| !self.is_own(lock, byte));
        let (inode, process, descriptor) = (self.inode, self.disk.process, self.descriptor);
        locks.push(Lock { inode, byte, exclusive, process, descriptor });
        Ok(true)
    }

    fn unlock(&self, byte: u64) -> io::Result<()> {
        self.disk.enter(Call::Unlock)?.locks.retain(|lock| !self.is_own(lock, byte));
        Ok(())
    }

    fn locked_by_others(&self, bytes: Range<u64>) -> io::Result<Option<u64>> {
        let machine = &mut *self.disk.enter(Call::Lock)?;
        let rivals = machine.locks.iter().filter(|lock| self.is_rival(lock));
        let held: Vec<u64> =
            rivals.map(|lock| lock.byte).filter(|byte| bytes.contains(byte)).collect();
        // The kernel names any one of the locks, not the lowest.
        Ok(machine.rng.choice(held))
    }
}

impl Drop for SimFile {
    fn drop(&mut self) {
        self.disk.machine().locks.retain(|lock| lock.descriptor != self.descriptor);
    }
}
