//! A commit as a handle holds it: the slot that has its pages, and the log replayed up to it.

use std::ops::Deref;
use std::sync::Arc;

use super::slot::Mark;
use super::{Commit, DEFERRED_SLOT, Marks, Slot};
use crate::file::{Pager, StoreFile};
use crate::log::{Logged, Place, Ring, Stream};
use crate::{CommitNo, Result};

/// It derefs to its slot, whose own commit is the last that wrote pages, or a later flush.
#[derive(Clone)]
pub(crate) struct Head {
    pub slot: Slot,
    pub log: Logged,
    /// The latest commit that is durable, unless the slot is the deferred one.
    pub settled: CommitNo,
    /// Those that the file had when it was read or written.
    pub marks: Marks,
}

impl Deref for Head {
    type Target = Slot;

    #[inline]
    fn deref(&self) -> &Slot {
        &self.slot
    }
}

impl Head {
    /// The commit of `slot` and those in its log, as far as they are whole and no later than `until`.
    /// With a `known` commit of the file, it reads only what came since.
    pub fn replay(
        pager: &Pager,
        (slot, marks): (&Slot, Marks),
        until: CommitNo,
        known: Option<&Self>,
    ) -> Result<Self> {
        let commit = &*slot.commit;
        let log = match commit.ring {
            Some(ring) => {
                let is_before = |known: &Self| {
                    known.identity == slot.identity
                        || known.number() < commit.number
                        || (known.number(), known.log.end) == (commit.number, ring.end)
                };
                let goes_on = |known: &&Self| {
                    known.commit.ring.is_some_and(|it| it.birth == ring.birth)
                        && known.log.end.position > ring.start
                        && known.number() <= until
                        && is_before(known)
                };
                replay(pager, commit, ring, until, known.filter(goes_on).map(|it| &it.log))?
            }
            None => {
                Logged { number: commit.number, note: commit.note.clone(), ..Logged::default() }
            }
        };
        Ok(Self { slot: slot.clone(), log, settled: marks.settled().max(commit.number), marks })
    }

    #[inline]
    pub fn number(&self) -> CommitNo {
        self.log.number
    }

    /// The latest durable commit as of this one, and the slot that it rests on.
    pub fn durable(&self) -> (CommitNo, usize) {
        let Commit { prior, home, .. } = *self.commit;
        if self.index == DEFERRED_SLOT { (prior, 1 - home) } else { (self.settled, home) }
    }

    pub fn is_deferred(&self) -> bool {
        self.durable().0 < self.number()
    }

    /// Whether the last durable commit needs no record, so that the ring can go round without a sync.
    pub fn can_lose_its_log(&self) -> bool {
        self.commit.ring.is_none_or(|ring| match self.index {
            DEFERRED_SLOT => ring.is_dispensable,
            _ => ring.start == ring.end.position && self.settled == self.commit.number,
        })
    }

    /// Whether a writer has begun a record after it.
    pub fn has_remains(&self, file: &StoreFile) -> Result<bool> {
        self.commit.ring.map_or(Ok(false), |ring| ring.has_remains(file, self.log.end))
    }

    /// The bytes that can be appended to its log.
    pub fn room_in_log(&self) -> u64 {
        self.commit.ring.map_or(0, |ring| ring.limit() - self.log.end.position)
    }

    /// The part of that which is for new writes. The rest lets any commit replace those that are there,
    /// even while a full disk or a damaged page keeps them from being folded in.
    pub fn room_for_writes(&self, file: &StoreFile) -> u64 {
        self.room_in_log().saturating_sub(self.log.bytes_to_leave(file.block_bytes()))
    }

    /// The same commit, as the slot that makes it durable has it.
    pub fn flushed(&self) -> Arc<Commit> {
        if self.number() == self.commit.number {
            return Arc::clone(&self.commit);
        }
        let ((prior, prior_home), log) = (self.durable(), &self.log);
        Arc::new(Commit {
            number: log.number,
            prior,
            home: 1 - prior_home,
            note: log.note.clone(),
            ring: self.commit.ring.map(|ring| Ring { start: log.start(), end: log.end, ..ring }),
            ..Commit::clone(&self.commit)
        })
    }

    fn mark(&self) -> Mark {
        Mark { latest: self.number(), settled: self.durable().0, identity: self.identity }
    }

    /// Shows the commit to readers. Unless it is deferred, it must have been synced.
    pub fn publish(&mut self, file: &StoreFile) -> Result<()> {
        self.marks.write(file, self.durable().1, self.mark())
    }

    /// Shows readers the next commit, which is in the log, and returns the marks that do so.
    pub fn publish_next(&self, file: &StoreFile, durable: bool) -> Result<Marks> {
        let (latest, (settled, slot), mut marks) =
            (self.number().next(), self.durable(), self.marks);
        let settled = if durable { latest } else { settled };
        marks.write(file, slot, Mark { latest, settled, identity: self.identity }).map(|()| marks)
    }

    /// Whether both marks are intact, and the later one is this commit's.
    pub fn is_published(&self) -> bool {
        self.marks.latest() == Some(self.mark())
    }
}

fn replay(
    pager: &Pager,
    commit: &Commit,
    ring: Ring,
    until: CommitNo,
    known: Option<&Logged>,
) -> Result<Logged> {
    let damaged = || pager.file.damaged_log();
    let malformed = || pager.file.corrupt("a record in its log is malformed");
    if !pager.has_inverses {
        return Err(crate::Error::UnknownMonoid { path: pager.file.path.clone() });
    }
    let start = Place { position: ring.start, link: ring.end.link };
    let mut log =
        known.cloned().unwrap_or(Logged { end: start, span: ring.start, ..Logged::default() });
    let mut stream = Stream::new(&pager.file, ring);
    if log.number < commit.number {
        while log.end.position < ring.end.position {
            let record = stream.record(log.end.position)?.filter(|record| {
                (log.end == start || record.follows(log.end))
                    && (log.number.next()..=commit.number).contains(&record.number())
            });
            log.apply(record.ok_or_else(damaged)?, pager.width).ok_or_else(malformed)?;
        }
        if log.end.position != ring.end.position || !(cfg!(fuzzing) || log.end == ring.end) {
            return Err(damaged());
        }
        log.number = commit.number;
        log.note.clone_from(&commit.note);
    }
    while log.number < until
        && let Some(record) = stream.record(log.end.position)?
        && record.follows(log.end)
        && record.number() == log.number.next()
        && record.stands_alone(commit.epoch())
    {
        log.apply(record, pager.width).ok_or_else(malformed)?;
    }
    Ok(log)
}
