//! SIGINT, SIGTERM and Ctrl-C ask for a clean stop. A repeat ends the process at once, which is as
//! safe for the store as any crash.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use rangekv::Cancel;

use crate::error::{Error, Result};
use crate::{platform, stop};

/// `timeout` and some supervisors send one request twice: to the process, and to its group.
const SAME_REQUEST: Duration = Duration::from_secs(1);

/// A flag that the first signal sets. The calling thread is unparked then, too.
pub fn watch() -> Result<Cancel> {
    try_watch().map_err(failed)
}

fn try_watch() -> io::Result<Cancel> {
    let flag = Arc::new(AtomicBool::new(false));
    let stops = platform::stops(Arc::clone(&flag))?;
    stop::leave_to_command();
    let caller = std::thread::current();
    std::thread::Builder::new().spawn(move || {
        let mut first = None;
        for stop in stops {
            caller.unpark();
            if first.get_or_insert_with(Instant::now).elapsed() >= SAME_REQUEST {
                stop.end_process();
            }
        }
    })?;
    Ok(flag.into())
}

/// Has a message for each SIGHUP. The calling thread is unparked then, too.
pub fn watch_hang_ups() -> Result<Receiver<()>> {
    let (sender, hang_ups) = mpsc::sync_channel(1);
    let caller = std::thread::current();
    let signals = platform::hang_ups().map_err(failed)?;
    let watch = move || {
        for () in signals {
            let _ = sender.try_send(());
            caller.unpark();
        }
    };
    std::thread::Builder::new().spawn(watch).map(|_| hang_ups).map_err(failed)
}

fn failed(source: io::Error) -> Error {
    Error::new(format!("cannot watch for signals: {source}"))
}
