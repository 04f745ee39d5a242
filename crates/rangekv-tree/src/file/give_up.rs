//! Ending a thread's waits for other users of the file before their time-outs, for a caller that
//! must answer to Ctrl-C. A wait that is given up fails as one that has timed out does.

use std::cell::Cell;
use std::rc::Rc;
use std::time::{Duration, Instant};

/// The longest that a wait goes without asking.
const INTERVAL: Duration = Duration::from_millis(50);

type Check = Rc<dyn Fn() -> bool>;

thread_local!(static CHECK: Cell<Option<Check>> = const { Cell::new(None) });

/// Runs `work`, whose waits for a lock of the file end once `check` says so. `check` is called on
/// this thread, with none of the handle's mutexes held.
pub fn give_up_when<T>(check: impl Fn() -> bool + 'static, work: impl FnOnce() -> T) -> T {
    struct Restore(Option<Check>);
    impl Drop for Restore {
        fn drop(&mut self) {
            CHECK.set(self.0.take());
        }
    }
    let _outer = Restore(CHECK.replace(Some(Rc::new(check))));
    work()
}

/// A handle may be dropped, and so wait, while its thread's locals are being destroyed.
fn current() -> Option<Check> {
    let copy = |cell: &Cell<Option<Check>>| cell.take().inspect(|it| cell.set(Some(Rc::clone(it))));
    CHECK.try_with(copy).ok()?
}

pub(crate) fn is_wanted() -> bool {
    current().is_some_and(|check| check())
}

/// How much of `left` this thread may sleep before it asks again.
pub(crate) fn sleep_limit(left: Duration) -> Duration {
    current().map_or(left, |_| left.min(INTERVAL))
}

/// Lets `wait` have `timeout` in parts, until it finds something or the thread gives up.
#[doc(hidden)]
pub fn wait_in_parts<T>(
    timeout: Duration,
    mut wait: impl FnMut(Duration) -> Option<T>,
) -> Option<T> {
    let start = Instant::now();
    loop {
        let found = wait(sleep_limit(timeout.saturating_sub(start.elapsed())));
        if found.is_some() || start.elapsed() >= timeout || is_wanted() {
            return found;
        }
    }
}
