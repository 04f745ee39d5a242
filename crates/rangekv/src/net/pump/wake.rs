//! Ending a wait for a link's input from another thread.

use std::io::{self, Write};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags};

use crate::cancel::TICK;
use crate::mutex::lock;
use crate::net::link::{TimedStream, await_ready};
use crate::net::platform::{self, WakeReader, WakeWriter};

/// Wakes all who have begun to listen since it last did. They share one pipe, which is written once
/// and never read, so a server's followers need no open files for it of their own.
#[derive(Default)]
pub(crate) struct Wake(Mutex<Option<(Listener, WakeWriter)>>);

#[derive(Clone)]
pub(crate) struct Listener(Arc<WakeReader>);

impl Wake {
    /// Call it before looking at whatever a wake would tell of.
    pub fn listen(&self) -> io::Result<Listener> {
        let mut current = lock(&self.0);
        if let Some((listener, _)) = &*current {
            return Ok(listener.clone());
        }
        let (reader, writer) = platform::waker()?;
        Ok(current.insert((Listener(Arc::new(reader)), writer)).0.clone())
    }

    pub fn wake_all(&self) {
        let current = lock(&self.0).take();
        if let Some((_listener, mut writer)) = current {
            // An empty pipe whose reader is open takes a byte.
            let _ = writer.write_all(&[0]);
        }
    }
}

impl std::task::Wake for Wake {
    fn wake(self: Arc<Self>) {
        self.wake_all();
    }
}

impl Listener {
    /// Waits for a wake, for input on `stream`, or for `limit`.
    pub fn wait(&self, stream: Option<&TimedStream<'_>>, limit: Duration) -> io::Result<()> {
        let input = stream.and_then(TimedStream::input);
        let mut files = vec![PollFd::new(&self.0, PollFlags::IN)];
        files.extend(input.as_ref().map(|input| PollFd::new(input, PollFlags::IN)));
        let Some(stream) = stream.filter(|stream| input.is_none() && !stream.blocks()) else {
            return await_ready(&mut files, Some(limit)).map(drop);
        };
        // A pipe that cannot be polled, as on Windows, is waited for in turns with the wake.
        let started = Instant::now();
        while let Some(left) = limit.checked_sub(started.elapsed())
            && !await_ready(&mut files, Some(Duration::ZERO))?
            && !stream.await_input(left.min(TICK / 5))
        {}
        Ok(())
    }
}
