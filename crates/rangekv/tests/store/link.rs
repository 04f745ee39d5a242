//! A sync over a byte stream that can be cut, with a chance to act between a side's writes.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::sync::atomic::{AtomicUsize, Ordering};

use rangekv::{Report, Store, SyncOptions};

use crate::platform::{Socket, socket_pair};

struct End<'a> {
    socket: Socket,
    /// How many more bytes the link carries, in both directions together.
    budget: &'a AtomicUsize,
    before_write: &'a mut (dyn FnMut() + Send),
}

impl Read for End<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.socket.read(buffer)
    }
}

impl Write for End<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        (self.before_write)();
        let allowed = bytes.len().min(self.budget.load(Ordering::SeqCst));
        if allowed == 0 {
            self.socket.shutdown(Shutdown::Write)?;
            return Err(io::ErrorKind::BrokenPipe.into());
        }
        self.budget.fetch_sub(allowed, Ordering::SeqCst);
        self.socket.write_all(&bytes[..allowed]).map(|()| allowed)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Syncs the first store with the second, and cuts the link after `cut_after` bytes. Each side's
/// hook runs on that side's thread before each of its writes. `None` if the cut stopped the sync.
pub fn sync_over_link(
    stores: [&Store; 2],
    options: &SyncOptions,
    cut_after: usize,
    hooks: [&mut (dyn FnMut() + Send); 2],
) -> Option<Report> {
    let budget = &AtomicUsize::new(cut_after);
    let (near, far) = socket_pair();
    let [near_hook, far_hook] = hooks;
    let far = End { socket: far, budget, before_write: far_hook };
    let near = End { socket: near, budget, before_write: near_hook };
    let (report, answered) = std::thread::scope(|scope| {
        let answerer = scope.spawn(|| stores[1].answer(far));
        (stores[0].reconcile_with(near, options), answerer.join().unwrap())
    });
    if budget.load(Ordering::SeqCst) == 0 {
        return report.ok();
    }
    answered.unwrap();
    Some(report.unwrap())
}
