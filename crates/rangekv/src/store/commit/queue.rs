//! Threads that wait with a job each, while one of them leads: it does all the jobs at once.
//!
//! Whoever comes while no one leads is the next leader, even ahead of those that wait. That starves
//! none, as a leader takes all waiting jobs, and no commit has to wait for a thread to wake.
//! Each job is taken at most once, and its thread then stays until it is answered.

use std::collections::BTreeMap;
use std::sync::PoisonError;
use std::time::{Duration, Instant};

// From the parent, so that the model check can put loom's in their place.
use super::{Condvar, Mutex, MutexGuard};

pub(crate) struct CommitQueue<J, A> {
    state: Mutex<State<J, A>>,
    leader_left: Condvar,
}

struct State<J, A> {
    led: bool,
    next_ticket: u64,
    waiting: BTreeMap<u64, J>,
    answers: BTreeMap<u64, Option<A>>,
}

/// How a wait has ended.
pub(crate) enum Waited<'a, J, A> {
    /// No one has taken the job, and this thread is to lead.
    Leader(Leader<'a, J, A>),
    /// No one has taken the job in time.
    TimedOut,
    /// `None` if the leader that took the job has left without an answer.
    Answered(Option<A>),
}

/// The right to take the waiting jobs. Dropping it gives the answers, and lets another lead.
pub(crate) struct Leader<'a, J, A> {
    queue: &'a CommitQueue<J, A>,
    taken: Vec<u64>,
    answers: Vec<A>,
}

impl<J, A> Default for CommitQueue<J, A> {
    fn default() -> Self {
        let (led, next_ticket, waiting, answers) = Default::default();
        let state = Mutex::new(State { led, next_ticket, waiting, answers });
        Self { state, leader_left: Condvar::new() }
    }
}

impl<J, A> CommitQueue<J, A> {
    pub(crate) fn try_lead(&self) -> Option<Leader<'_, J, A>> {
        self.lead(&mut self.lock())
    }

    /// Leaves `job` for a leader to take within `timeout`.
    pub(crate) fn wait(&self, job: J, timeout: Duration) -> Waited<'_, J, A> {
        let (start, mut state) = (Instant::now(), self.lock());
        let ticket = state.next_ticket;
        state.next_ticket += 1;
        state.waiting.insert(ticket, job);
        while state.waiting.contains_key(&ticket) {
            let left = timeout.saturating_sub(start.elapsed());
            if !state.led || left.is_zero() {
                state.waiting.remove(&ticket);
                return self.lead(&mut state).map_or(Waited::TimedOut, Waited::Leader);
            }
            let woken = self.leader_left.wait_timeout(state, left);
            state = woken.unwrap_or_else(PoisonError::into_inner).0;
        }
        loop {
            if let Some(answer) = state.answers.remove(&ticket) {
                return Waited::Answered(answer);
            }
            state = self.leader_left.wait(state).unwrap_or_else(PoisonError::into_inner);
        }
    }

    fn lead(&self, state: &mut State<J, A>) -> Option<Leader<'_, J, A>> {
        let was_led = std::mem::replace(&mut state.led, true);
        (!was_led).then(|| Leader { queue: self, taken: Vec::new(), answers: Vec::new() })
    }

    /// None of the application's code runs under the lock, so a poisoned one is consistent.
    fn lock(&self) -> MutexGuard<'_, State<J, A>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<J, A> Leader<'_, J, A> {
    /// The other threads' jobs, oldest first.
    pub fn take(&mut self) -> Vec<J> {
        let waiting = std::mem::take(&mut self.queue.lock().waiting);
        self.taken.extend(waiting.keys());
        waiting.into_values().collect()
    }

    /// Answers the jobs in the order in which they were taken.
    pub fn answer(mut self, answers: Vec<A>) {
        self.answers = answers;
    }
}

impl<J, A> Drop for Leader<'_, J, A> {
    fn drop(&mut self) {
        let (mut answers, mut state) = (self.answers.drain(..), self.queue.lock());
        state.answers.extend(self.taken.iter().map(|&ticket| (ticket, answers.next())));
        state.led = false;
        let any_wait = !(self.taken.is_empty() && state.waiting.is_empty());
        drop(state);
        if any_wait {
            self.queue.leader_left.notify_all();
        }
    }
}
