//! What a refresh has done to each committed record, found by the record's rank.
//!
//! A fate takes half a byte, whatever the key's length. Those that do not fit in a fixed amount of
//! memory lie in a nameless file.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;

/// Room for the fates of 33 million records.
const MEMORY_BYTES: u64 = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    /// No row has had its key.
    Missing,
    /// It has the row's value, or both are deletes.
    Same,
    /// It differs from the row, and beats it.
    Won,
    /// A tombstone got a value.
    Revived,
    Changed,
    Deleted,
    /// Deleted without a tombstone: below the horizon, or in a local tree.
    Erased,
}

pub(super) const FATES: [Fate; 7] = [
    Fate::Missing,
    Fate::Same,
    Fate::Won,
    Fate::Revived,
    Fate::Changed,
    Fate::Deleted,
    Fate::Erased,
];

pub(super) struct Fates {
    memory: Vec<u8>,
    /// Holds the bytes from the end of `memory` on, if there are any.
    file: Option<File>,
}

impl Fates {
    /// Starts all `records` as missing.
    pub fn new(records: u64, store: &Path) -> io::Result<Self> {
        Self::within(MEMORY_BYTES, records, store)
    }

    fn within(memory_bytes: u64, records: u64, store: &Path) -> io::Result<Self> {
        let bytes = records.div_ceil(2);
        let mut fates = Self { memory: vec![0; bytes.min(memory_bytes) as usize], file: None };
        if bytes > memory_bytes {
            // The system's temporary folder may itself be memory, so it is the second choice.
            let folder = Path::new(".").join(store).with_file_name("");
            let file = tempfile::tempfile_in(folder).or_else(|_| tempfile::tempfile())?;
            fates.file.insert(file).set_len(bytes)?;
        }
        Ok(fates)
    }

    pub fn get(&self, rank: u64) -> io::Result<Fate> {
        let code = self.byte(rank / 2)? >> shift(rank) & 0xf;
        FATES.get(usize::from(code)).copied().ok_or_else(|| io::ErrorKind::InvalidData.into())
    }

    pub fn set(&mut self, rank: u64, fate: Fate) -> io::Result<()> {
        let at = rank / 2;
        let byte = self.byte(at)? & !(0xf << shift(rank)) | (fate as u8) << shift(rank);
        match self.file_of(at) {
            Some(file) => seek(file, at)?.write_all(&[byte])?,
            None => self.memory[at as usize] = byte,
        }
        Ok(())
    }

    fn byte(&self, at: u64) -> io::Result<u8> {
        let mut byte = [0];
        match self.file_of(at) {
            Some(file) => seek(file, at)?.read_exact(&mut byte).map(|()| byte[0]),
            None => self.memory.get(at as usize).copied().ok_or(io::ErrorKind::InvalidData.into()),
        }
    }

    fn file_of(&self, at: u64) -> Option<&File> {
        self.file.as_ref().filter(|_| at >= self.memory.len() as u64)
    }
}

fn seek(mut file: &File, at: u64) -> io::Result<&File> {
    file.seek(SeekFrom::Start(at)).map(|_| file)
}

fn shift(rank: u64) -> u64 {
    rank % 2 * 4
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fates_beyond_the_memory_go_to_a_file_without_a_name() {
        let directory = tempfile::tempdir().unwrap();
        let mut fates = Fates::within(8, 101, &directory.path().join("store")).unwrap();
        let (mut model, mut rng) = ([Fate::Missing; 101], fastrand::Rng::with_seed(1));
        for _ in 0..200 {
            let (rank, fate) = (rng.usize(..model.len()), FATES[rng.usize(..FATES.len())]);
            model[rank] = fate;
            fates.set(rank as u64, fate).unwrap();
        }
        assert_eq!(std::array::from_fn(|rank| fates.get(rank as u64).unwrap()), model);
        assert_eq!(fates.memory.len(), 8);
        let _open = cfg!(unix).then_some(fates); // On Windows it has a name until it is closed.
        assert_eq!(directory.path().read_dir().unwrap().count(), 0);
    }
}
