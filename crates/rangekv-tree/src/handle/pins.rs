//! Which commits one handle reads. Its readers of a commit share one lock on the file.
//!
//! Two things spare system calls. Only the next writer asks for locks, so a pin taken during this
//! handle's turn gets its lock when the turn ends, and a transaction's own pin never needs one. And
//! while short readers follow each other closely, the lock on the latest commit stays between them.
//! A thread runs for just that long, to release the lock soon after the last.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::Result;
use crate::commit::{Format, Head};
use crate::file::StoreFile;
use crate::mutex::lock;
use crate::page::CommitNo;

/// The longest that a lock outlasts its readers.
const LINGER: Duration = Duration::from_millis(10);

/// Locks linger once so many were released within that time, which then pays for a thread.
const BUSY_RELEASES: u32 = 100;

pub(crate) struct Pins {
    file: Arc<StoreFile>,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    commits: BTreeMap<CommitNo, Readers>,
    /// How many locks were released, and since when.
    releases: Option<(u32, Instant)>,
    /// Whether the sweeper is sure to look again.
    sweeping: bool,
    /// Whether a lock was left to linger since it last did.
    lingered: bool,
    sweeper: Option<JoinHandle<()>>,
}

struct Readers {
    count: usize,
    locked: bool,
    /// Whether the commit has a format that older releases read.
    is_old: bool,
}

impl State {
    fn release_unread(&mut self, file: &StoreFile) {
        self.commits.retain(|&commit, readers| {
            if readers.count == 0 && readers.locked {
                file.unlock_commit(commit, readers.is_old);
            }
            readers.count > 0
        });
    }

    /// Counts a release.
    fn is_busy(&mut self) -> bool {
        self.releases.take_if(|(_, since)| since.elapsed() > LINGER);
        let (count, _) = self.releases.get_or_insert_with(|| (0, Instant::now()));
        *count += 1;
        *count >= BUSY_RELEASES
    }
}

impl Pins {
    pub fn new(file: &Arc<StoreFile>) -> Self {
        Self { file: Arc::clone(file), state: Arc::default() }
    }

    pub fn add(&self, head: &Head, has_turn: bool) -> Result<()> {
        let (commit, is_old) = (head.commit.number, head.commit.format < Format::Three);
        self.file.check_process()?;
        let mut state = lock(&self.state);
        if let Some(readers) = state.commits.get_mut(&commit) {
            readers.count += 1;
            return Ok(());
        }
        if !has_turn {
            self.file.lock_commit(commit, is_old)?;
        }
        state.commits.insert(commit, Readers { count: 1, locked: !has_turn, is_old });
        if state.sweeping {
            state.release_unread(&self.file);
        }
        Ok(())
    }

    pub fn remove(&self, head: &Head) {
        if !self.file.process.is_current() {
            return;
        }
        let (mut state, commit) = (lock(&self.state), head.commit.number);
        let Some(readers) = state.commits.get_mut(&commit) else { return };
        readers.count -= 1;
        let (unread, locked, is_old) = (readers.count == 0, readers.locked, readers.is_old);
        if unread && !(locked && self.lets_linger(&mut state, head)) {
            state.commits.remove(&commit);
            if locked {
                self.file.unlock_commit(commit, is_old);
            }
        }
    }

    fn lets_linger(&self, state: &mut State, head: &Head) -> bool {
        if !state.sweeping && head.marks.are_seen_in(&self.file) && state.is_busy() {
            state.sweeper.take().map(JoinHandle::join);
            let (state_too, file) = (Arc::clone(&self.state), Arc::clone(&self.file));
            let thread = thread::Builder::new().name("rangekv-pins".to_owned());
            state.sweeper = thread.spawn(move || sweep(&state_too, &file)).ok();
            (state.sweeping, state.releases) = (state.sweeper.is_some(), None);
        }
        state.lingered = state.sweeping;
        state.sweeping
    }

    /// Locks the commits that are still read, before the turn is given up.
    pub fn end_turn(&self) {
        let mut state = lock(&self.state);
        for (&commit, readers) in state.commits.iter_mut().filter(|(_, readers)| !readers.locked) {
            match self.file.lock_commit(commit, readers.is_old) {
                Ok(()) => readers.locked = true,
                // Checksums keep the reader from taking a reused page for its own.
                Err(error) => tracing::warn!(%error, "other processes do not know of a snapshot"),
            }
        }
    }

    /// The commits before `limit` that any process reads, in no order.
    pub fn before(&self, limit: CommitNo) -> Result<Vec<CommitNo>> {
        let (mut found, state) = (self.file.commits_locked_before(limit)?, lock(&self.state));
        let read = state.commits.range(..limit).filter(|(_, readers)| readers.count > 0);
        found.extend(read.map(|(commit, _)| *commit));
        Ok(found)
    }
}

fn sweep(state: &Mutex<State>, file: &StoreFile) {
    loop {
        thread::park_timeout(LINGER);
        let mut state = lock(state);
        state.release_unread(file);
        state.sweeping = std::mem::take(&mut state.lingered);
        if !state.sweeping {
            return;
        }
    }
}

impl Drop for Pins {
    /// Waits for the sweeper, so that the file is closed with its handle.
    fn drop(&mut self) {
        if !self.file.process.is_current() {
            return std::mem::forget(Arc::clone(&self.state));
        }
        let mut state = lock(&self.state);
        state.lingered = false;
        if let Some(sweeper) = state.sweeper.take() {
            drop(state);
            sweeper.thread().unpark();
            let _ = sweeper.join();
        }
    }
}
