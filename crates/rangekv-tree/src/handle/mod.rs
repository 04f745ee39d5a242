//! What a handle's threads share, and how its readers find and pin the latest commit.

mod latest;
mod pins;
mod rekey;
mod turns;
mod writing;

use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use self::latest::Latest;
pub(crate) use self::latest::Seen;
use self::pins::Pins;
pub(crate) use self::turns::Request;
use self::turns::Turns;
use self::writing::Unflushed;
pub(crate) use self::writing::{CLOSING_WAIT, Turn};
use crate::commit::{Front, Head, Header, Marks, Slot, recovery};
use crate::error::catch_damage;
use crate::file::{Pager, poll};
use crate::mutex::lock;
use crate::page::CommitNo;
use crate::space::Kept;
use crate::{Config, Error, Result, Warning};

/// How long marks and slots may disagree because a live writer is between two writes.
const WRITE_IN_PASSING: Duration = Duration::from_millis(20);

/// So many reads go to the file before a handle replays it.
const SKIMS: u64 = 8;

/// To replay so many commits takes longer than to search the whole log for a key.
const FAR_BEHIND: u64 = 2048;

pub(crate) struct Shared {
    pub pager: Pager,
    pub config: Config,
    pub latest: Latest,
    pub pins: Pins,
    pub turns: Turns,
    pub space: Mutex<Kept>,
    /// Its own latest commit in format 3, or 0.
    own_commit: AtomicU64,
    directory_synced: AtomicBool,
    unflushed: Mutex<Unflushed>,
    /// Held while the log is replayed, so that threads do not each do it.
    replaying: Mutex<()>,
    /// How many reads in a row have not replayed it, and the commit of the last.
    skims: Mutex<(u64, u64)>,
    pub demand: Mutex<Demand>,
    /// The acknowledged commits that opening found to be lost.
    dropped_commits: u64,
}

/// How much of the latest commit a read is given.
pub(crate) enum Reach {
    Replayed(Arc<Head>),
    /// Its slot, and its number.
    Unreplayed(Slot, CommitNo),
}

/// What a handle has lately asked of the log.
#[derive(Default)]
pub(crate) struct Demand {
    /// The commits that a log could take, and their bytes.
    pub commits: u64,
    pub bytes: u64,
    /// Whether the file had a log at the last of them.
    pub had_ring: bool,
    /// How many more to let pass, after a checkpoint has failed.
    pub pause: u32,
    /// How often the steps of a checkpoint are halved, for want of room.
    pub halvings: u32,
    /// Whether the disk was full when the handle last wrote pages.
    pub is_cramped: bool,
}

impl Shared {
    pub fn open(pager: Pager, config: Config) -> Result<Arc<Self>> {
        let pins = Pins::new(&pager.file);
        if !config.sigbus_handler {
            pager.file.raw()?.forbid_mapping();
        }
        let (latest, turns, space, directory_synced, unflushed, dropped_commits) =
            Default::default();
        let mut shared = Self {
            pager,
            // The data key is all that it needs from here on.
            config: Config { key: None, ..config },
            latest,
            pins,
            turns,
            space,
            own_commit: AtomicU64::new(0),
            directory_synced,
            unflushed,
            replaying: Mutex::default(),
            skims: Mutex::default(),
            demand: Mutex::default(),
            dropped_commits,
        };
        shared.start().map(|()| Arc::new(shared))
    }

    /// Finds the latest commit of a file that was just opened, and may have been through a crash.
    fn start(&mut self) -> Result<()> {
        let (pager, file) = (&self.pager, &self.pager.file);
        if !self.config.read_only {
            file.join(self.config.lock_timeout, || {
                let front = Front::read(pager)?;
                let kept = self.latest.set(recovery::recover(pager, &front)?).number();
                self.dropped_commits = front.acknowledged_after(kept);
                Ok(())
            })?;
        } else if !file.others_present()? {
            let front = Front::read(pager)?;
            let chosen = recovery::choose(pager, &front);
            // A writer that arrived meanwhile has recovered the file, and its marks hold.
            if !file.others_present()? && Marks::read(file)? == front.marks {
                let kept = self.latest.set(chosen?).number();
                self.dropped_commits = front.acknowledged_after(kept);
            }
        }
        self.warn_of_dropped_commits();
        // The log is replayed only when it is needed.
        let front = self.latest.get().is_none().then(|| Front::read(pager)).transpose()?;
        let (commit, marks) =
            match front.as_ref().and_then(|it| Some((it.published()?.0, it.marks))) {
                Some((slot, marks)) => (Arc::clone(&slot.commit), marks),
                None => self.head().map(|head| (Arc::clone(&head.commit), head.marks))?,
            };
        let length = recovery::check_length(pager, &commit);
        // A later commit may rightly have shortened the file.
        if length.is_err() && Marks::read(file)? == marks { length } else { Ok(()) }
    }

    /// The latest commit. For the first few reads of a handle that has not replayed the log, or not for
    /// long, it leaves the log unread.
    pub fn reach(&self) -> Result<Reach> {
        let file = &self.pager.file;
        file.check_process()?;
        if let Some(head) = self.latest.seen_in(file) {
            return Ok(Reach::Replayed(head));
        }
        let marks = Marks::read(file)?;
        if let Some(head) = self.latest.with_marks(marks) {
            return Ok(Reach::Replayed(head));
        }
        if self.may_skim(marks.latest().map_or(0, |mark| mark.latest.0))
            && let Some((slot, latest)) = Front::read(&self.pager)?.published()
        {
            return Ok(Reach::Unreplayed(slot.clone(), latest));
        }
        self.read_head().map(Reach::Replayed)
    }

    /// Whether one more read is to search the log up to commit `latest`, and not replay it.
    fn may_skim(&self, latest: u64) -> bool {
        if self.latest.get().is_some_and(|known| latest < known.number().0 + FAR_BEHIND) {
            return false;
        }
        let mut skims = lock(&self.skims);
        let in_a_row = if latest < skims.1.saturating_add(FAR_BEHIND) { skims.0 + 1 } else { 1 };
        *skims = (in_a_row, latest);
        in_a_row <= SKIMS
    }

    pub fn warn_of_dropped_commits(&self) {
        if let commits @ 1.. = self.dropped_commits {
            let path = self.pager.file.path.clone();
            (self.config.on_warning)(&Warning::CommitsDropped { path, commits });
        }
    }

    /// The latest commit of any process. Its pages may be reused unless it is pinned.
    pub fn head(&self) -> Result<Arc<Head>> {
        let file = &self.pager.file;
        file.check_process()?;
        if let Some(head) = self.latest.seen_in(file) {
            return Ok(head);
        }
        match self.latest.with_marks(Marks::read(file)?) {
            Some(head) => Ok(head),
            None => self.read_head(),
        }
    }

    /// The commit that the marks of `front` name, from what the handle knows and the log.
    fn follow(&self, front: &Front, (slot, latest): (&Slot, CommitNo)) -> Result<Arc<Head>> {
        let _replaying = lock(&self.replaying);
        let known = self.latest.get();
        if let Some(known) = &known {
            // Another thread may have got as far meanwhile, or further.
            let is_later = known.number() > latest && known.is_published();
            if known.marks == front.marks
                || (is_later && Marks::read(&self.pager.file)? != front.marks)
            {
                return Ok(Arc::clone(known));
            }
        }
        let replay = |known| {
            let head = Head::replay(&self.pager, (slot, front.marks), latest, known)?;
            if head.number() < latest { Err(self.pager.file.damaged_log()) } else { Ok(head) }
        };
        // A failed sync may have cost the file records that this handle had.
        let head = known.as_deref().and_then(|known| replay(Some(known)).ok());
        Ok(self.latest.set(head.map_or_else(|| replay(None), Ok)?))
    }

    fn read_head(&self) -> Result<Arc<Head>> {
        let (pager, file) = (&self.pager, &self.pager.file);
        let (start, timeout) = (Instant::now(), self.config.lock_timeout);
        loop {
            let mut front = Front::read(pager)?;
            poll(WRITE_IN_PASSING, || {
                if front.published().is_none() {
                    front = Front::read(pager)?;
                }
                Ok(front.published().is_some())
            })?;
            if let Some(published @ (slot, _)) = front.published() {
                match catch_damage(self.follow(&front, published))? {
                    Ok(head) => return Ok(head),
                    Err(_) if self.may_have_overwritten(slot)? => continue,
                    Err(detail) => return Err(file.corrupt(detail)),
                }
            }
            // A later release may write slots that this one cannot parse. The header tells.
            if let Err(error @ (Error::NewerFormat { .. } | Error::UnknownFeatures { .. })) =
                Header::read(file)
            {
                return Err(error);
            }
            // A mark or slot is damaged, or a writer has stopped in or between the two.
            let lacking = front.lacks_a_deferred_commit();
            if lacking && (self.turns.are_anothers() || file.others_at_work()?) {
                if start.elapsed() > timeout {
                    let detail = format!("a writer has stopped in mid-commit for {timeout:?}");
                    return Err(file.busy(detail));
                }
                continue;
            }
            // Only a power cut may take a deferred commit, and no open writer outlasts one.
            let head = match lacking && (!self.config.read_only || file.others_present()?) {
                true => Err(self.deferred_commit_lost()),
                false => recovery::choose(pager, &front),
            };
            let now = Front::read(pager)?;
            if now.marks == front.marks && now.lacks_a_deferred_commit() == lacking {
                return head.map(|head| self.latest.set(head));
            }
        }
    }

    /// Whether a writer has since let go of records that `slot` needs, or has recovered the file.
    fn may_have_overwritten(&self, slot: &Slot) -> Result<bool> {
        let start = |slot: &Slot| slot.commit.ring.map(|ring| (ring.birth, ring.start));
        let front = Front::read(&self.pager)?;
        Ok(front.published().is_none_or(|(now, _)| start(now) != start(slot)))
    }

    fn deferred_commit_lost(&self) -> Error {
        self.pager.file.corrupt(
            "the root slot of its deferred commits fails its checksum \
             (once no one has the store open, it opens as of its last flush)",
        )
    }

    /// Pins the latest commit.
    ///
    /// A pin is on a slot's commit, whose pages those in its log share. A writer spares the slot that
    /// it builds on, and asks for the pins on older ones. So a pin holds if its slot is still the latest
    /// once it is taken.
    pub fn pin(self: &Arc<Self>) -> Result<Pin> {
        loop {
            let pin = self.pin_at(self.head()?, false)?;
            let (marks, file) = (&pin.head.marks, &self.pager.file);
            if marks.are_seen_in(file) {
                return Ok(pin);
            }
            let now = Marks::read(file)?;
            if now == *marks || now.latest().is_some_and(|it| it.identity == pin.head.identity) {
                return Ok(pin);
            }
        }
    }

    fn pin_at(self: &Arc<Self>, head: Arc<Head>, has_turn: bool) -> Result<Pin> {
        self.pins.add(&head, has_turn)?;
        Ok(Pin { shared: Arc::clone(self), head, holds: true })
    }
}

/// Keeps the pages of one commit from being reused.
pub(crate) struct Pin {
    pub shared: Arc<Shared>,
    pub head: Arc<Head>,
    /// Without this it only names the commit.
    pub holds: bool,
}

impl Drop for Pin {
    fn drop(&mut self) {
        if self.holds {
            self.shared.pins.remove(&self.head);
        }
    }
}
