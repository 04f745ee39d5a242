//! The slots in which a server's syncs run, and the queue for them: first come, first served.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use crate::error::{LinkError, Result};
use crate::mutex::lock;
use crate::net::link::{Link, PacketKind, STATUS_INTERVAL, Status};

/// A client of protocol 1 cannot be told to wait. Well before its default time-out it is told that
/// the server is busy, which it would otherwise take for dead.
const UNTOLD_WAIT: Duration = Duration::from_secs(30);

pub(super) struct Slots {
    state: Mutex<State>,
}

struct State {
    free: usize,
    all: usize,
    queue: VecDeque<Thread>,
}

/// A place in the queue, and then a slot. Dropping it gives up either.
pub(super) struct Claim<'a> {
    slots: &'a Slots,
    has_slot: bool,
}

impl Slots {
    pub fn new(slots: usize) -> Self {
        let state = Mutex::new(State { free: slots, all: slots, queue: VecDeque::new() });
        Self { state }
    }

    /// How many are taken, and how many clients wait.
    pub fn load(&self) -> (usize, usize) {
        let state = lock(&self.state);
        (state.all - state.free, state.queue.len())
    }

    /// Waits for a slot. Meanwhile a `new_client` is told its place.
    pub fn take(&self, link: &mut Link<'_>, new_client: bool) -> Result<Claim<'_>> {
        let started = Instant::now();
        lock(&self.state).queue.push_back(thread::current());
        let mut claim = Claim { slots: self, has_slot: false };
        while let Some(place) = claim.wait() {
            link.timed.limits.cancel.check()?;
            if new_client {
                link.tell(Status::Queued(u16::try_from(place).unwrap_or(u16::MAX)))?;
            } else if started.elapsed() >= UNTOLD_WAIT.min(link.timed.limits.timeout) {
                link.send(PacketKind::Busy, &[])?;
                link.flush()?;
                return Err(LinkError::Busy.into());
            }
        }
        link.timed.advanced();
        Ok(claim)
    }
}

impl Claim<'_> {
    /// Takes a slot, or after a while gives the place in the queue, counted from one.
    fn wait(&mut self) -> Option<usize> {
        let (me, started, mut state) =
            (thread::current().id(), Instant::now(), lock(&self.slots.state));
        while !state.queue.iter().take(state.free).any(|waiter| waiter.id() == me)
            && let Some(rest) = STATUS_INTERVAL.checked_sub(started.elapsed())
        {
            drop(state);
            thread::park_timeout(rest);
            state = lock(&self.slots.state);
        }
        let ahead = state.queue.iter().take_while(|waiter| waiter.id() != me).count();
        if ahead >= state.free {
            return Some(ahead - state.free + 1);
        }
        state.queue.remove(ahead);
        state.free -= 1;
        self.has_slot = true;
        None
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        let (mut state, me) = (lock(&self.slots.state), thread::current().id());
        state.free += usize::from(self.has_slot);
        state.queue.retain(|waiter| waiter.id() != me);
        // Only those whose turn it is, as a burst may send all of a hub's followers here at once.
        state.queue.iter().take(state.free).for_each(Thread::unpark);
    }
}
