//! Ending one thread's wait for a link's input from another thread.
//!
//! A wake is never lost: one that comes while the thread is awake ends its next wait at once.

use std::io::{self, Write};
use std::sync::{Arc, Mutex};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags};

use crate::cancel::TICK;
use crate::mutex::lock;
use crate::net::link::{TimedStream, await_ready};
use crate::net::platform::{self, WakeReader, WakeWriter};

/// What wakes one thread. It opens no file until that thread waits for one too.
#[derive(Default)]
pub(crate) struct Wake(Mutex<State>);

#[derive(Default)]
struct State {
    is_woken: bool,
    sleep: Option<Sleep>,
    pipe: Option<(Arc<WakeReader>, WakeWriter)>,
}

enum Sleep {
    Parked(Thread),
    Polling,
}

impl Wake {
    pub fn wake_all(&self) {
        let mut state = lock(&self.0);
        state.is_woken = true;
        match (state.sleep.take(), &mut state.pipe) {
            (Some(Sleep::Parked(thread)), _) => {
                drop(state);
                thread.unpark();
            }
            // The pipe is read after each wait that it ends, so it has room.
            (Some(Sleep::Polling), Some((_, writer))) => drop(writer.write_all(&[0])),
            _ => {}
        }
    }

    /// Waits for a wake, or for `limit` at most.
    pub fn park(&self, limit: Duration) {
        self.sleep(Sleep::Parked(thread::current()), || thread::park_timeout(limit));
    }

    /// Waits for a wake, for input on `stream`, or for `limit`.
    pub fn await_input(&self, stream: &TimedStream<'_>, limit: Duration) -> io::Result<()> {
        if let Some(input) = stream.input() {
            return self.poll(vec![PollFd::new(&input, PollFlags::IN)], Some(limit)).map(drop);
        }
        // A pipe that cannot be polled, as on Windows, is waited for in turns with the wake.
        let started = Instant::now();
        while let Some(left) = limit.checked_sub(started.elapsed())
            && !std::mem::take(&mut lock(&self.0).is_woken)
        {
            if stream.blocks() {
                self.park(left);
                break;
            } else if stream.await_input(left.min(TICK / 5)) {
                break;
            }
        }
        Ok(())
    }

    /// Waits for a wake, for one of `files`, or for `limit`. Gives the indexes of those that are ready.
    pub fn poll(&self, files: Vec<PollFd<'_>>, limit: Option<Duration>) -> io::Result<Vec<usize>> {
        let (reader, count) = (self.open()?, files.len());
        let mut files = files;
        files.push(PollFd::new(&reader, PollFlags::IN));
        self.sleep(Sleep::Polling, || await_ready(&mut files, limit)).transpose()?;
        let is_ready = |index: &usize| !files[*index].revents().is_empty();
        if is_ready(&count) {
            platform::take_wakes(&reader);
        }
        Ok((0..count).filter(is_ready).collect())
    }

    /// Opens the pipe, if that has not been done.
    pub fn open(&self) -> io::Result<Arc<WakeReader>> {
        let mut state = lock(&self.0);
        if let Some((reader, _)) = &state.pipe {
            return Ok(Arc::clone(reader));
        }
        let (reader, writer) = platform::waker()?;
        Ok(Arc::clone(&state.pipe.insert((Arc::new(reader), writer)).0))
    }

    /// Calls `wait`, unless a wake has come.
    fn sleep<T>(&self, sleep: Sleep, wait: impl FnOnce() -> T) -> Option<T> {
        let mut state = lock(&self.0);
        if std::mem::take(&mut state.is_woken) {
            return None;
        }
        state.sleep = Some(sleep);
        drop(state);
        let outcome = wait();
        let mut state = lock(&self.0);
        (state.is_woken, state.sleep) = (false, None);
        Some(outcome)
    }
}

impl std::task::Wake for Wake {
    fn wake(self: Arc<Self>) {
        self.wake_all();
    }
}
