//! Reading and writing a file through the cipher.
//!
//! A read may be of any bytes. A write starts at a block, and zeros fill up its last one. So no write
//! changes a block that holds an earlier write's bytes, which a reader might be reading, and a crash
//! tears an encrypted file just as it does a plain one.

use std::io;

use smallvec::{SmallVec, smallvec};

use super::{BLOCK_BYTES, Xts};
use crate::PAGE_BYTES;
use crate::disk::DiskFile;

/// The most that is copied at once.
const PART_BYTES: usize = 16 * PAGE_BYTES;

/// Small records and marks need no allocation.
type Copied = SmallVec<[u8; 512]>;

impl Xts {
    pub fn read(&self, file: &dyn DiskFile, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let before = (offset % BLOCK_BYTES as u64) as usize;
        let whole_bytes = (before + buffer.len()).next_multiple_of(BLOCK_BYTES);
        if whole_bytes == buffer.len() {
            file.read_at(buffer, offset)?;
            self.decrypt(buffer, offset);
        } else if whole_bytes <= PART_BYTES {
            let mut whole: Copied = smallvec![0; whole_bytes];
            if !buffer.is_empty() {
                self.read(file, &mut whole, offset - before as u64)?;
            }
            buffer.copy_from_slice(&whole[before..][..buffer.len()]);
        } else {
            let (first, last) = (BLOCK_BYTES - before, whole_bytes - BLOCK_BYTES - before);
            for part in [0..first, first..last, last..buffer.len()] {
                self.read(file, &mut buffer[part.clone()], offset + part.start as u64)?;
            }
        }
        Ok(())
    }

    pub fn write(&self, file: &dyn DiskFile, bytes: &[u8], offset: u64) -> io::Result<()> {
        let mut parts = bytes.chunks(PART_BYTES).zip((offset..).step_by(PART_BYTES));
        parts.try_for_each(|(part, offset)| file.write_at(&self.encrypted(part, offset)?, offset))
    }

    /// What the file is to hold for `bytes` at `offset`.
    pub fn encrypted(&self, bytes: &[u8], offset: u64) -> io::Result<Copied> {
        if !offset.is_multiple_of(BLOCK_BYTES as u64) {
            return Err(io::Error::other("its log does not end at a block of its cipher"));
        }
        let whole_bytes = bytes.len().next_multiple_of(BLOCK_BYTES);
        let mut whole = Copied::with_capacity(whole_bytes);
        whole.extend_from_slice(bytes);
        whole.resize(whole_bytes, 0);
        self.encrypt(&mut whole, offset);
        Ok(whole)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::scratch_file;

    #[test]
    fn any_bytes_read_as_they_were_written() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (xts, file) = (
            Xts::new(&std::array::from_fn(|_| rng.u8(..))),
            scratch_file(&std::env::temp_dir()).unwrap(),
        );
        let mut model = vec![0; 4 * PART_BYTES];
        xts.write(&*file, &model, 0).unwrap();
        let mut run = |unit: usize| {
            let start = rng.usize(..2 * PART_BYTES) / unit * unit;
            let most = [0, 40, 2 * PART_BYTES][rng.usize(..3)];
            (start..start + rng.usize(..=most), rng.u64(..))
        };
        for _ in 0..300 {
            let (written, seed) = run(BLOCK_BYTES);
            fastrand::Rng::with_seed(seed).fill(&mut model[written.clone()]);
            model[written.end..written.end.next_multiple_of(BLOCK_BYTES)].fill(0);
            xts.write(&*file, &model[written.clone()], written.start as u64).unwrap();
            let wanted = run(1).0;
            let mut found = vec![0; wanted.len()];
            xts.read(&*file, &mut found, wanted.start as u64).unwrap();
            assert!(found == model[wanted]);
        }
        assert!(xts.write(&*file, b"astray", 8).is_err());
    }
}
