//! Linux, macOS and Android.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use rustix::fs::{FlockOperation, flock};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

pub fn run(main: impl FnOnce() -> u8) -> u8 {
    main()
}

/// A request to stop: SIGINT or SIGTERM.
pub struct Stop(i32);

impl Stop {
    /// Does what the request would have done if nothing had watched for it.
    pub fn end_process(self) {
        let _ = signal_hook::low_level::emulate_default_handler(self.0);
    }
}

/// Waits for each request to stop. One sets `flag` before any thread can notice its other effects.
pub fn stops(flag: Arc<AtomicBool>) -> io::Result<impl Iterator<Item = Stop> + Send> {
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&flag))?;
    }
    Ok(each(Signals::new([SIGINT, SIGTERM])?).map(Stop))
}

/// Waits for each SIGHUP.
pub fn hang_ups() -> io::Result<impl Iterator<Item = ()> + Send> {
    Ok(each(Signals::new([SIGHUP])?).map(drop))
}

fn each(mut signals: Signals) -> impl Iterator<Item = i32> {
    std::iter::from_fn(move || signals.forever().next())
}

/// The path that an `ssh://` address meant by `argument`. The shell has done all that there is to do.
pub fn path_from_ssh(argument: &Path) -> PathBuf {
    argument.to_owned()
}

/// Whether `path` must be written in place, whatever it leads to. Here that is a file that the
/// shell has open, and that may hold other output already.
pub fn is_special(path: &Path) -> bool {
    let starts = ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc"];
    starts.iter().any(|start| path.starts_with(start)) && path.exists()
}

pub fn copy_permissions(from: &Path, to: &Path) -> io::Result<()> {
    fs::set_permissions(to, fs::metadata(from)?.permissions())
}

/// Waits for a lock on the whole file. The standard library's is missing on Android.
pub fn lock(file: &File) -> io::Result<()> {
    Ok(flock(file, FlockOperation::LockExclusive)?)
}

pub fn unlock(file: &File) -> io::Result<()> {
    Ok(flock(file, FlockOperation::Unlock)?)
}
