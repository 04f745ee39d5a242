//! Gathers pages that follow each other in the file into one write.

use crate::file::StoreFile;
use crate::page::PageNo;
use crate::space::Extent;
use crate::{PAGE_BYTES, Result};

/// Longer writes are no faster, and Linux would cache them in units so large that each later write
/// of one page takes twice as long.
const MAX_WRITE_BYTES: usize = 16 * PAGE_BYTES;

#[derive(Default)]
pub(super) struct Stream {
    /// Pages that were taken for this stream's tree pages, and are not yet used.
    pub reserved: Extent,
    /// Whole pages from `start` on that are not yet written.
    gathered: Vec<u8>,
    start: PageNo,
}

impl Stream {
    /// Whether bytes for `page` can join those that are gathered.
    pub fn continues_at(&self, page: PageNo) -> bool {
        let next = self.start.offset() + self.gathered.len() as u64;
        page.offset() == next && self.gathered.len() < MAX_WRITE_BYTES
    }

    pub fn write(&mut self, file: &StoreFile, page: PageNo, mut bytes: &[u8]) -> Result<()> {
        if !self.continues_at(page) || bytes.len() > MAX_WRITE_BYTES {
            self.flush(file)?;
            self.start = page;
        }
        if bytes.len() > MAX_WRITE_BYTES {
            // Too large to be worth a copy.
            let (whole, rest) = bytes.as_chunks::<PAGE_BYTES>();
            file.write(whole.as_flattened(), page.offset())?;
            (self.start, bytes) = (page.plus(whole.len() as u64), rest);
        }
        if self.gathered.capacity() == 0 {
            self.gathered.reserve(MAX_WRITE_BYTES);
        }
        self.gathered.extend_from_slice(bytes);
        // Whole pages spare the kernel from reading what a write leaves of one.
        self.gathered.resize(self.gathered.len().next_multiple_of(PAGE_BYTES), 0);
        Ok(())
    }

    pub fn write_by_the_page(
        &mut self,
        file: &StoreFile,
        page: PageNo,
        bytes: &[u8],
    ) -> Result<()> {
        self.flush(file)?;
        bytes.chunks(PAGE_BYTES).zip(0..).try_for_each(|(part, index)| {
            self.write(file, page.plus(index), part)?;
            self.flush(file)
        })
    }

    pub fn flush(&mut self, file: &StoreFile) -> Result<()> {
        if !self.gathered.is_empty() {
            file.write(&self.gathered, self.start.offset())?;
            self.gathered.clear();
        }
        Ok(())
    }
}
