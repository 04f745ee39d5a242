//! Shared commits: the single writes of threads that wait for the turn go into one transaction.
//!
//! Each caller gets the result that its write would have had in a commit of its own, and not before
//! the commit has returned. A write that fails or panics in company is rolled back, and then made
//! alone by its own thread. So its error or panic is its caller's, and no one else's.

mod queue;

use std::borrow::Cow;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Condvar, Mutex, MutexGuard};
use std::time::Instant;

use rangekv_tree::{Bytes, HeldTurn, Transaction};

use super::tree::Tree;
use super::writer::Writer;
use crate::error::{Error, Result};
use crate::record::version::Version;
use queue::{Leader, Queue, Waited};

/// A larger write is not worth the copy that another thread would need.
const MAX_SHARED_BYTES: usize = 256 << 10;

/// One handle's single writes that wait for a commit.
pub(crate) type WaitingWrites = Queue<Write<'static>, Answer>;

pub(crate) struct Write<'a> {
    tree: Cow<'a, Tree>,
    key: Cow<'a, [u8]>,
    /// `None` deletes the key.
    value: Option<Cow<'a, [u8]>>,
    condition: Condition<'a>,
}

/// What must hold for a write to be made.
pub(crate) enum Condition<'a> {
    Always,
    /// It has this version, and beats the record that is there.
    Beats(Version),
    /// The key has this value.
    Holds(Option<Cow<'a, [u8]>>),
}

pub(crate) struct Written {
    /// Whether the condition held.
    pub made: bool,
    /// The value that [`Condition::Holds`] found.
    pub found: Option<Bytes>,
}

pub(crate) enum Answer {
    Done(Result<Written>),
    /// Nothing of the write was committed, and its thread is to make it alone.
    Alone,
}

impl Tree {
    /// Commits one write, together with those of any other threads that wait.
    pub(super) fn write_one(
        &self,
        key: &[u8],
        value: Option<&[u8]>,
        condition: Condition<'_>,
    ) -> Result<Written> {
        let (asked, shared) = (Instant::now(), &*self.shared);
        let (tree, key, value) = (Cow::Borrowed(self), key.into(), value.map(Cow::Borrowed));
        let write = Write { tree, key, value, condition };
        shared.database.check_process()?;
        let waited = match shared.waiting_writes.try_lead() {
            Some(leader) => Waited::Leader(leader),
            // A thread that has the turn must get its error, and not wait for one that waits for it.
            None if write.bytes() > MAX_SHARED_BYTES || shared.database.has_turn() => {
                Waited::Answered(Some(Answer::Alone))
            }
            None => shared.waiting_writes.wait(write.copy(), shared.options.config.lock_timeout),
        };
        let answer = match waited {
            Waited::Leader(leader) => write.lead(leader, asked)?,
            Waited::TimedOut => return write.commit(shared.database.hold_turn(asked)?.begin()?),
            Waited::Answered(answer) => {
                answer.unwrap_or_else(|| Answer::Done(Err(write.share_of(None))))
            }
        };
        match answer {
            Answer::Done(result) => result,
            Answer::Alone => self.commit(|writer| write.apply(writer)),
        }
    }
}

impl Write<'_> {
    /// Waits for the turn, and commits this write with all that have come by then.
    fn lead(&self, mut leader: Leader<Write<'static>, Answer>, asked: Instant) -> Result<Answer> {
        let turn = self.tree.shared.database.hold_turn(asked)?;
        let txn = turn.begin()?;
        let others = leader.take();
        if others.is_empty() {
            return Ok(Answer::Done(self.commit(txn)));
        }
        let writes: Vec<_> = others.iter().chain([self]).collect();
        let mut answers: Vec<_> = writes.iter().map(|_| Answer::Alone).collect();
        for (index, result) in commit_together(&turn, txn, &writes) {
            answers[index] = Answer::Done(result);
        }
        drop(turn);
        let own = answers.pop().unwrap_or(Answer::Alone);
        leader.answer(answers);
        Ok(own)
    }

    fn commit(&self, txn: Transaction) -> Result<Written> {
        let mut writer = self.writer(txn)?;
        let written = self.apply(&mut writer)?;
        writer.commit().map(|()| written)
    }

    fn writer(&self, txn: Transaction) -> Result<Writer> {
        Writer::over_in(txn, &self.tree.shared, self.tree.catalog, self.tree.name())
    }

    fn apply(&self, writer: &mut Writer) -> Result<Written> {
        writer.select_in(self.tree.catalog, self.tree.name())?;
        let (key, mut found) = (&*self.key, None);
        let made = match (&self.condition, self.value.as_deref()) {
            (Condition::Always, Some(value)) => writer.insert(key, value).map(|()| true)?,
            (Condition::Always, None) => writer.remove(key).map(|()| true)?,
            (Condition::Beats(version), Some(value)) => writer.insert_at(key, value, *version)?,
            (Condition::Beats(version), None) => writer.remove_at(key, *version)?,
            (Condition::Holds(old), new) => {
                found = writer.get(key)?;
                let holds = found.as_deref() == old.as_deref();
                match new {
                    Some(value) if holds => writer.insert(key, value)?,
                    None if holds && found.is_some() => writer.remove(key)?,
                    _ => {}
                }
                holds
            }
        };
        Ok(Written { made, found })
    }

    fn bytes(&self) -> usize {
        let old = if let Condition::Holds(Some(old)) = &self.condition { old.len() } else { 0 };
        self.key.len() + self.value.as_ref().map_or(0, |value| value.len()) + old
    }

    fn copy(&self) -> Write<'static> {
        let copy = |bytes: &[u8]| Cow::Owned(bytes.to_vec());
        Write {
            tree: Cow::Owned(Tree::clone(&self.tree)),
            key: copy(&self.key),
            value: self.value.as_deref().map(copy),
            condition: match &self.condition {
                Condition::Always => Condition::Always,
                Condition::Beats(version) => Condition::Beats(*version),
                Condition::Holds(old) => Condition::Holds(old.as_deref().map(copy)),
            },
        }
    }

    /// This caller's error from a commit that failed with `cause`, or else panicked.
    fn share_of(&self, cause: Option<&Error>) -> Error {
        if let Some(Error::Storage(cause)) = cause
            && let Some(copy) = cause.copy_io()
        {
            return copy.into();
        }
        let cause =
            cause.map_or("the thread that made the commit panicked".into(), Error::to_string);
        Error::io("commit to", self.tree.shared.database.path())(io::Error::other(cause))
    }
}

/// Returns results, each with the index of its write. Of the other writes nothing is committed.
fn commit_together(
    turn: &HeldTurn,
    mut txn: Transaction,
    writes: &[&Write<'_>],
) -> Vec<(usize, Result<Written>)> {
    // A write with a version is judged against the committed record, so it must be its key's only one.
    let can_share = |write: &Write<'_>| {
        !matches!(write.condition, Condition::Beats(_))
            || writes.iter().filter(|other| other.key == write.key).count() == 1
    };
    let mut sharing: Vec<_> = (0..writes.len()).filter(|&index| can_share(writes[index])).collect();
    while let Some(&first) = sharing.first() {
        let (base, mut written) = (txn.base().commit(), Vec::new());
        let committed = catch_unwind(AssertUnwindSafe(|| {
            let mut writer = writes[first].writer(txn)?;
            for write in sharing.iter().map(|&index| writes[index]) {
                written.push(write.apply(&mut writer)?);
            }
            writer.commit()
        }));
        if written.len() < sharing.len() {
            sharing.remove(written.len());
            let Ok(again) = turn.begin() else { break };
            txn = again;
            continue;
        }
        if !matches!(committed, Ok(Ok(()))) {
            // Beginning finishes or removes what a failed commit has left, and so tells its fate.
            match turn.begin().map(|next| next.base().commit()) {
                Ok(latest) if latest == base => break,
                Ok(_) => {}
                Err(_) => {
                    let cause = committed.ok().and_then(Result::err);
                    let failed =
                        |index: usize| (index, Err(writes[index].share_of(cause.as_ref())));
                    return sharing.into_iter().map(failed).collect();
                }
            }
        }
        return sharing.into_iter().zip(written.into_iter().map(Ok)).collect();
    }
    Vec::new()
}
