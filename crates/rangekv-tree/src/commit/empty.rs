//! Making a store in an empty file, such as one from `mkstemp`.
//!
//! The file is filled in place, so it keeps its owner, its mode, its links and any mount on it.
//! Until all else is durable, a notice stands where the header will. A file with the notice still
//! counts as empty, so neither another process nor a crash can meet half a store.

use std::time::Duration;

use super::header::SECTOR_BYTES;
use crate::file::StoreFile;
use crate::page::FRONT_PAGES;
use crate::{Error, PAGE_BYTES, Result};

const NOTICE: &[u8] = b"rangekv has begun to make a store in this file.\n";

pub(crate) fn is_empty(file: &StoreFile) -> Result<bool> {
    let size = file.size()?;
    if !(NOTICE.len() as u64..=FRONT_PAGES * PAGE_BYTES as u64).contains(&size) {
        return Ok(size == 0);
    }
    let mut start = [0; NOTICE.len()];
    file.read_stored(&mut start, 0)?;
    // A power cut may keep the notice's length and lose its bytes.
    Ok(start == NOTICE || (size == NOTICE.len() as u64 && start == [0; NOTICE.len()]))
}

/// Of several processes that try at once, one fills the file. The others find a store in it
/// afterwards, and may get [`Error::Exists`].
pub(crate) fn fill(file: &StoreFile, image: &[u8], timeout: Duration) -> Result<()> {
    if file.unwritable.is_some() {
        return Err(file.read_only());
    }
    file.join(timeout, || {
        if !is_empty(file)? {
            return Err(Error::Exists { path: file.path.clone(), link_to: None });
        }
        file.write_stored(NOTICE, 0)?;
        file.sync()?;
        // By the page, as in any new store.
        for start in (0..image.len()).step_by(PAGE_BYTES) {
            let from = start.max(SECTOR_BYTES);
            file.write_stored(&image[from..start + PAGE_BYTES], from as u64)?;
        }
        file.sync()?;
        file.write_stored(&image[..SECTOR_BYTES], 0)?;
        file.sync()
    })
}
