//! Tries a request again. That is always safe, since each request of an archive may be repeated.

use std::io;
use std::time::{Duration, Instant};

use rangekv::FileCall;

use super::socket::{TICK, check_cancel};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const MAX_PAUSE: Duration = Duration::from_secs(20);
/// Few, so that a mistyped address is soon reported.
const MAX_CONNECTION_FAILURES: u32 = 3;

/// Why one try has failed.
pub(crate) enum Failure {
    /// The host throttles, or has a fault of its own.
    Busy { error: io::Error, least_pause: Duration },
    /// The connection was not made, or broke.
    Connection(io::Error),
    /// Another try would end in the same way, or has no time left.
    Final(io::Error),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Final(error)
    }
}

/// Runs `attempt` until it succeeds. No try starts later than the call's time-out after the first
/// failure. The time before that does not count, since a long transfer may have taken it.
pub(crate) fn retry<T>(
    call: &FileCall,
    mut attempt: impl FnMut() -> Result<T, Failure>,
) -> io::Result<T> {
    let (mut first_failure, mut connection_failures, mut step) = (None, 0, FIRST_PAUSE);
    loop {
        check_cancel(&call.cancel)?;
        let (error, least_pause) = match attempt() {
            Ok(done) => return Ok(done),
            Err(Failure::Final(error)) => return Err(error),
            Err(Failure::Busy { error, least_pause }) => (error, least_pause),
            Err(Failure::Connection(error)) => {
                connection_failures += 1;
                (error, Duration::ZERO)
            }
        };
        let spent = first_failure.get_or_insert_with(Instant::now).elapsed();
        let left = call.timeout.saturating_sub(spent);
        if connection_failures == MAX_CONNECTION_FAILURES || least_pause >= left {
            return Err(error);
        }
        // Chance keeps clients that were throttled together from coming back together.
        let pause = step.mul_f64(0.5 + fastrand::f64() / 2.0).clamp(least_pause, left);
        let paused = Instant::now();
        while let Some(rest) = pause.checked_sub(paused.elapsed()) {
            check_cancel(&call.cancel)?;
            std::thread::sleep(rest.min(TICK));
        }
        step = (step * 2).min(MAX_PAUSE);
    }
}
