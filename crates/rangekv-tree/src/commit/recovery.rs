//! Finding the latest whole commit after a crash, and settling it.
//!
//! A commit never overwrites a page of the durable commit before it, so that one is always there
//! to fall back on. Only pages written since then are checked: recovery costs what the interrupted
//! commits cost, whatever the size of the file.

use super::listing::Listing;
use super::slot::Mark;
use super::{Commit, Front, Head};
use crate::Result;
use crate::error::catch_damage;
use crate::file::Pager;
use crate::file::walk::{Place, Visitor, walk};
use crate::page::{Blob, Page, Root};

/// The latest commit that is whole. Writes nothing.
pub(crate) fn choose<'a>(pager: &Pager, front: &'a Front) -> Result<&'a Head> {
    if front.has_lost_a_slot_and_its_mark() {
        return Err(pager.file.corrupt("a root slot and its mark both fail their checksums"));
    }
    let mut settled = front.marks.settled();
    for head in &front.heads {
        let commit = &head.commit;
        if commit.number < settled {
            break;
        }
        if commit.number == settled && !head.is_deferred() {
            return Ok(head);
        }
        match catch_damage(check_new_pages(pager, commit, false))? {
            Ok(()) => return Ok(head),
            Err(detail) => {
                tracing::warn!(commit = commit.number.0, detail, "passing over a torn commit")
            }
        }
        // Even a torn commit proves that the one it built on was durable.
        settled = settled.max(commit.prior);
    }
    Err(pager.file.corrupt("the root slot of its latest commit fails its checksum"))
}

/// Makes the latest whole commit durable and visible, and removes any torn one after it.
/// No other writer may be at work.
pub(crate) fn recover(pager: &Pager, front: &Front) -> Result<Head> {
    let file = &pager.file;
    front.check_writable(file)?;
    let chosen = choose(pager, front)?;
    let commit = &chosen.commit;
    let torn: Vec<_> =
        front.heads.iter().filter(|head| head.commit.number > commit.number).collect();
    if torn.is_empty() && chosen.is_published() && !chosen.is_deferred() {
        return Ok(chosen.clone());
    }
    tracing::info!(commit = commit.number.0, "recovering");
    // The next commits reuse the torn ones' numbers and pages, and could bring them back to life.
    torn.iter().try_for_each(|head| head.erase(file))?;
    if commit.number > front.marks.settled()
        && torn.iter().all(|head| head.commit.prior < commit.number)
    {
        // After a failed sync, the kernel may serve pages that it will never write. Writing them
        // again makes this sync cover them.
        check_new_pages(pager, commit, true)?;
    }
    let mut head = Head::write(file, commit.clone(), commit.home, front.marks)?;
    file.sync()?;
    head.publish(file)?;
    if !head.is_published() {
        head.marks.write(file, 1 - commit.home, Mark::default())?;
    }
    Ok(head)
}

/// Reads, and optionally writes back, all that `commit` holds beyond the durable commit before it.
fn check_new_pages(pager: &Pager, commit: &Commit, rewrite: bool) -> Result<()> {
    check_length(pager, commit)?;
    if commit.presynced {
        return Ok(());
    }
    let mut check =
        NewPages { pager, commit, rewrite, pages_left: commit.end.0, trees: Some(Vec::new()) };
    commit.catalogs.iter().try_for_each(|root| walk(pager, root, &mut check))?;
    for root in check.trees.take().unwrap_or_default() {
        walk(pager, &root, &mut check)?;
    }
    commit.blobs().try_for_each(|blob| check.blob(blob))
}

pub(crate) fn check_length(pager: &Pager, commit: &Commit) -> Result<()> {
    let (size, needed) = (pager.file.size()?, commit.end.offset());
    if size < needed {
        return Err(pager.file.corrupt(format!("it was cut short, to {size} of {needed} bytes")));
    }
    Ok(())
}

struct NewPages<'a> {
    pager: &'a Pager,
    commit: &'a Commit,
    rewrite: bool,
    /// Ends the walk of a file whose pages have several parents.
    pages_left: u64,
    /// While the catalog is walked, the trees found in it.
    trees: Option<Vec<Root>>,
}

impl NewPages<'_> {
    fn spend(&mut self, pages: u64) -> Result<()> {
        let left = self.pages_left.checked_sub(pages);
        self.pages_left =
            left.ok_or_else(|| self.pager.file.corrupt("it uses more pages than it has"))?;
        Ok(())
    }

    fn blob(&mut self, blob: Blob) -> Result<()> {
        if blob.at.birth > self.commit.prior {
            self.spend(blob.pages())?;
            let bytes = self.pager.blob(blob)?;
            if self.rewrite {
                self.pager.file.write(&bytes, blob.at.page.offset())?;
            }
        }
        Ok(())
    }
}

impl Visitor for NewPages<'_> {
    fn enters(&mut self, place: &Place<'_>) -> bool {
        place.root.to.birth > self.commit.prior
    }

    fn page(&mut self, page: &Page, place: &Place<'_>) -> Result<()> {
        self.spend(1)?;
        if self.rewrite {
            self.pager.file.write(page.bytes(), place.root.to.page.offset())?;
        }
        for body in page.bodies() {
            if let Some(trees) = &mut self.trees {
                trees.push(Listing::decode(self.pager, body.payload(), self.commit.end)?.root);
            } else if let Some(blob) = body.blob() {
                self.blob(blob)?;
            }
        }
        Ok(())
    }
}
