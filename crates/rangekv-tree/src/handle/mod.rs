//! What a handle's threads share, and how its readers find and pin the latest commit.

mod latest;
mod pins;
mod turns;
mod writing;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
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
    skims: AtomicU64,
    pub demand: Mutex<Demand>,
    /// The acknowledged commits that opening found to be lost.
    dropped_commits: u64,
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
            config,
            latest,
            pins,
            turns,
            space,
            own_commit: AtomicU64::new(0),
            directory_synced,
            unflushed,
            replaying: Mutex::default(),
            skims: AtomicU64::new(0),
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

    /// The latest slot and commit, for the first few reads of a handle that has not replayed the log.
    /// `None` if it has, or is to.
    pub fn unreplayed(&self) -> Result<Option<(Slot, CommitNo)>> {
        self.pager.file.check_process()?;
        if self.latest.get().is_some() || self.skims.fetch_add(1, Relaxed) >= SKIMS {
            return Ok(None);
        }
        Ok(Front::read(&self.pager)?.published().map(|(slot, latest)| (slot.clone(), latest)))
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
        let head = Head::replay(&self.pager, (slot, front.marks), latest, known.as_deref())?;
        if head.number() < latest {
            return Err(self.pager.file.damaged_log());
        }
        Ok(self.latest.set(head))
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
                    // After a later slot, the writer may have overwritten the records.
                    Err(_) if start.elapsed() <= timeout && !self.still_has(slot)? => continue,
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

    /// Whether the latest commit is that of `slot`, or one in its log.
    pub fn still_has(&self, slot: &Slot) -> Result<bool> {
        let mark = Marks::read(&self.pager.file)?.latest();
        Ok(mark.is_some_and(|mark| mark.identity == slot.identity))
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
