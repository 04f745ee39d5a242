//! Shared commits: the single writes of threads that wait for the turn go into one transaction.
//!
//! Each caller gets the result that its write would have had in a commit of its own, and not before
//! the commit has returned. A write that fails or panics in company is rolled back, and then made
//! alone by its own thread. So its error or panic is its caller's, and no one else's.

mod queue;
mod turn;
mod write;

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::Instant;

use rangekv_tree::{HeldTurn, Transaction, wait_in_parts};

use self::queue::{Leader, Waited};
use self::write::Answer;
pub(super) use self::write::{Condition, WaitingWrites, Write, Written};
use super::Shared;
use super::writer::Writer;
use crate::error::{Error, Result};

/// A larger write is not worth the copy that another thread would need.
const MAX_SHARED_BYTES: usize = 256 << 10;

impl Write<'_> {
    /// Commits this write, together with those of any other threads that wait.
    pub fn share(&self, shared: &Arc<Shared>) -> Result<Written> {
        let asked = Instant::now();
        shared.database.check_process()?;
        let waited = match shared.waiting_writes.try_lead() {
            Some(leader) => Waited::Leader(leader),
            // A thread that has the turn must get its error, and not wait for one that waits for it.
            None if self.bytes() > MAX_SHARED_BYTES
                || shared.database.is_writing_on_this_thread() =>
            {
                Waited::Answered(Some(Answer::Alone))
            }
            None => wait_in_parts(shared.options.config.lock_timeout, |part| {
                let waited = shared.waiting_writes.wait(self.copy(), part);
                (!matches!(waited, Waited::TimedOut)).then_some(waited)
            })
            .unwrap_or(Waited::TimedOut),
        };
        let answer = match waited {
            Waited::Leader(leader) => self.lead(shared, leader, asked)?,
            Waited::TimedOut => {
                return self.commit(shared, shared.database.hold_turn(asked)?.begin()?);
            }
            Waited::Answered(answer) => {
                answer.unwrap_or_else(|| Answer::Done(Err(share_of(shared, None))))
            }
        };
        match answer {
            Answer::Done(result) => result,
            Answer::Alone => self.commit(shared, shared.database.write()?),
        }
    }

    /// Waits for the turn, and commits this write with all that have come by then.
    fn lead(
        &self,
        shared: &Arc<Shared>,
        mut leader: Leader<Write<'static>, Answer>,
        asked: Instant,
    ) -> Result<Answer> {
        let turn = shared.database.hold_turn(asked)?;
        let txn = turn.begin()?;
        let others = leader.take();
        if others.is_empty() {
            return Ok(Answer::Done(self.commit(shared, txn)));
        }
        let writes: Vec<_> = others.iter().chain([self]).collect();
        let mut answers: Vec<_> = writes.iter().map(|_| Answer::Alone).collect();
        for (index, result) in commit_together(shared, &turn, txn, &writes) {
            answers[index] = Answer::Done(result);
        }
        drop(turn);
        let own = answers.pop().unwrap_or(Answer::Alone);
        leader.answer(answers);
        Ok(own)
    }

    fn commit(&self, shared: &Arc<Shared>, txn: Transaction) -> Result<Written> {
        let mut writer = self.writer(shared, txn)?;
        let written = self.apply(&mut writer)?;
        writer.commit().map(|()| written)
    }

    fn writer(&self, shared: &Arc<Shared>, txn: Transaction) -> Result<Writer> {
        Writer::over_in(txn, shared, self.catalog, &self.tree)
    }

    fn apply(&self, writer: &mut Writer) -> Result<Written> {
        writer.select_in(self.catalog, &self.tree)?;
        let (key, mut found) = (&*self.key, None);
        let made = match (&self.condition, self.value.as_deref()) {
            (Condition::Always, Some(value)) => writer.insert(key, value).map(|()| true)?,
            (Condition::Always, None) => writer.remove(key).map(|()| true)?,
            (Condition::Beats(version), Some(value)) => writer.insert_at(key, value, *version)?,
            (Condition::Beats(version), None) => writer.remove_at(key, *version)?,
            (Condition::Edits(edit), json) => {
                writer.declare_documents()?;
                writer.write_document(key, json, *edit).map(|()| true)?
            }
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
}

/// One caller's error from a commit that failed with `cause`, or else panicked.
fn share_of(shared: &Shared, cause: Option<&Error>) -> Error {
    if let Some(Error::Storage(cause)) = cause
        && let Some(copy) = cause.copy_io()
    {
        return copy.into();
    }
    let cause = cause.map_or("the thread that made the commit panicked".into(), Error::to_string);
    Error::io("commit to", shared.database.path())(io::Error::other(cause))
}

/// Returns results, each with the index of its write. Of the other writes nothing is committed.
fn commit_together(
    shared: &Arc<Shared>,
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
            let mut writer = writes[first].writer(shared, txn)?;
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
                    let failed = |index: usize| (index, Err(share_of(shared, cause.as_ref())));
                    return sharing.into_iter().map(failed).collect();
                }
            }
        }
        return sharing.into_iter().zip(written.into_iter().map(Ok)).collect();
    }
    Vec::new()
}
