//! Finding the latest whole commit after a crash, and settling it.
//!
//! A commit never overwrites a page of the durable commit before it, so that one is always there
//! to fall back on. Only pages written since then are checked: recovery costs what the interrupted
//! commits cost, whatever the size of the file.

use std::sync::Arc;

use super::listing::Listing;
use super::slot::Mark;
use super::{Commit, DEFERRED_SLOT, Front, Head, Slot};
use crate::error::catch_damage;
use crate::file::Pager;
use crate::file::walk::{Place, Visitor, walk};
use crate::log::Stream;
use crate::page::{Blob, Page, Root};
use crate::{CommitNo, Result};

/// The latest commit that is whole. Writes nothing.
pub(crate) fn choose(pager: &Pager, front: &Front) -> Result<Head> {
    choose_with_position(pager, front).map(|(head, _)| head)
}

/// The same, and the position in its log from which records may not be on the disk.
fn choose_with_position(pager: &Pager, front: &Front) -> Result<(Head, u64)> {
    if front.has_lost_a_slot_and_its_mark() {
        return Err(pager.file.corrupt("a root slot and its mark both fail their checksums"));
    }
    let mut settled = front.marks.settled();
    for slot in &front.slots {
        let commit = &*slot.commit;
        if commit.number < settled && commit.ring.is_none() {
            break;
        }
        let mut unsettled = commit.ring.map_or(0, |ring| ring.start);
        let mut replay = || {
            let first = Head::replay(pager, (slot, front.marks), settled.max(commit.number), None)?;
            unsettled = if commit.number <= settled { first.log.end.position } else { unsettled };
            Head::replay(pager, (slot, front.marks), CommitNo(u64::MAX), Some(&first))
        };
        let whole = match commit.number <= settled && slot.index != DEFERRED_SLOT {
            true => Ok(replay()?),
            false => catch_damage(check_new_pages(pager, commit, false).and_then(|()| replay()))?,
        };
        match whole {
            Ok(head) if has_lost_records(pager, &head)? => return Err(pager.file.damaged_log()),
            Ok(head) if head.number() >= settled => {
                return Ok((Head { settled: settled.max(commit.number), ..head }, unsettled));
            }
            Ok(_) if front.published().is_some() => {
                return Err(pager.file.damaged_log());
            }
            Ok(_) => break,
            Err(detail) => {
                tracing::warn!(commit = commit.number.0, detail, "passing over a torn commit")
            }
        }
        // Even a torn commit proves that the one it built on was durable.
        settled = settled.max(commit.prior);
    }
    Err(pager.file.corrupt("the root slot of its latest commit fails its checksum"))
}

/// A durable record is synced without the marks, so these may lag behind what a later record shows.
fn has_lost_records(pager: &Pager, head: &Head) -> Result<bool> {
    let Some(ring) = head.commit.ring else { return Ok(false) };
    Stream::new(&pager.file, ring).proves_more(head.log.end.position, head.number())
}

/// Makes the latest whole commit durable and visible, and removes any torn one after it.
/// No other writer may be at work.
pub(crate) fn recover(pager: &Pager, front: &Front) -> Result<Head> {
    let file = &pager.file;
    front.check_writable(file)?;
    let (mut head, unsettled) = choose_with_position(pager, front)?;
    let (commit, end) = (Arc::clone(&head.commit), head.log.end);
    let torn: Vec<_> = front.slots.iter().filter(|it| it.commit.number > commit.number).collect();
    let has_remains = head.has_remains(file)?;
    if torn.is_empty() && !has_remains && head.is_published() && !head.is_deferred() {
        return Ok(head);
    }
    tracing::info!(commit = head.number().0, "recovering");
    // The next commits reuse the torn ones' numbers and pages, and could bring them back to life.
    torn.iter().try_for_each(|slot| slot.erase(file))?;
    commit.ring.filter(|_| has_remains).map_or(Ok(()), |ring| ring.erase(file, end))?;
    let is_unsettled = |number: CommitNo| {
        number > front.marks.settled() && torn.iter().all(|slot| slot.commit.prior < number)
    };
    // After a failed sync, the kernel may serve pages that it will never write. Writing them again
    // makes this sync cover them.
    if is_unsettled(commit.number) {
        check_new_pages(pager, &commit, true)?;
    }
    if let Some(ring) = commit.ring.filter(|_| is_unsettled(head.number())) {
        ring.rewrite(file, unsettled..end.position)?;
    }
    let commit = if head.is_deferred() { head.flushed() } else { commit };
    let home = commit.home;
    (head.slot, head.settled) = (Slot::write(file, commit, home)?, head.number());
    file.sync()?;
    // First, or readers would go by a mark for commits that were dropped.
    if head.marks.for_slot(1 - home).is_some_and(|mark| mark.latest > head.number()) {
        head.marks.write(file, 1 - home, Mark::default())?;
    }
    head.publish(file)?;
    if !head.is_published() {
        head.marks.write(file, 1 - home, Mark::default())?;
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
