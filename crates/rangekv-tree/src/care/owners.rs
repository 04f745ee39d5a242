//! Which pages have been found to have an owner. Each should have exactly one.

use crate::commit::Commit;
use crate::file::Pager;
use crate::page::{Blob, FRONT_PAGES, PageNo};
use crate::space::Extent;
use crate::{PAGE_BYTES, Result};

pub(super) struct Owners {
    bits: Vec<u64>,
    /// Where the commit's pages end, or the file if that is sooner.
    pub present: PageNo,
    end: PageNo,
}

impl Owners {
    pub fn new(pager: &Pager, end: PageNo) -> Result<Self> {
        let present = end.min(PageNo(pager.file.size()? / PAGE_BYTES as u64));
        let words = pager.file.room_for::<u64>(present.0.div_ceil(64))?;
        let mut owners = Self { bits: vec![0; words], present, end };
        owners.claim(Extent { start: PageNo(0), pages: FRONT_PAGES });
        Ok(owners)
    }

    /// Whether all of `extent` lies in the commit, and had no owner.
    pub fn claim(&mut self, extent: Extent) -> bool {
        let mut sole = extent.end() <= self.end;
        for page in extent.start.0..extent.end().min(self.present).0 {
            sole &= !self.is_owned(PageNo(page));
            self.bits[(page / 64) as usize] |= 1 << (page % 64);
        }
        sole
    }

    pub fn claim_page(&mut self, page: PageNo) -> bool {
        self.claim(Extent { start: page, pages: 1 })
    }

    pub fn claim_blob(&mut self, blob: Blob) -> bool {
        self.claim(Extent { start: blob.at.page, pages: blob.pages() })
    }

    /// Claims the free pages, those that list them, and those of the history and the log.
    pub fn claim_free_space(&mut self, pager: &Pager, commit: &Commit) -> Result<()> {
        let space = commit.free_space(pager, None)?;
        let sole = space.unused().chain(commit.ring_pages()).all(|extent| self.claim(extent));
        if !(sole && commit.blobs().all(|blob| self.claim_blob(blob))) {
            return Err(pager.file.corrupt("its list of free pages names a page twice"));
        }
        Ok(())
    }

    fn is_owned(&self, page: PageNo) -> bool {
        self.bits[(page.0 / 64) as usize] & 1 << (page.0 % 64) != 0
    }

    pub fn unowned(&self) -> impl Iterator<Item = PageNo> {
        (0..self.present.0).map(PageNo).filter(|&page| !self.is_owned(page))
    }
}
