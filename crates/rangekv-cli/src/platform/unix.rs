//! Linux, macOS and Android.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{FlockOperation, flock};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

pub fn run(main: impl FnOnce() -> u8) -> u8 {
    main()
}

/// A request to stop: SIGINT or SIGTERM.
pub struct Stop(i32);

impl Stop {
    /// Dies of the signal. A process that cannot exits with the code that a shell shows for that.
    pub fn end_process(self) {
        if drops_unwatched_stops() {
            signal_hook::low_level::exit(128 + self.0);
        }
        let _ = signal_hook::low_level::emulate_default_handler(self.0);
    }
}

/// Process 1, as of a container, gets only the signals that it has a handler for.
pub fn drops_unwatched_stops() -> bool {
    std::process::id() == 1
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

/// Whether `path` leads to what standard input reads.
pub fn is_stdin(path: &Path) -> bool {
    let both = rustix::fs::stat(path).ok().zip(rustix::fs::fstat(io::stdin()).ok());
    both.is_some_and(|(one, other)| (one.st_dev, one.st_ino) == (other.st_dev, other.st_ino))
}

/// Waits until nobody reads standard output any more. Returns false if the system cannot tell.
pub fn wait_for_closed_stdout() -> bool {
    let stdout = io::stdout();
    let mut watched = [PollFd::new(&stdout, PollFlags::empty())];
    rustix::io::retry_on_intr(|| poll(&mut watched, None)).is_ok()
        && watched[0].revents().intersects(PollFlags::ERR | PollFlags::HUP)
}

/// Whether something is mounted on `path` itself, so that no rename can replace it.
#[cfg(target_os = "linux")]
pub fn is_mounted(path: &Path) -> bool {
    use rustix::fs::{AtFlags, CWD, StatxAttributes, StatxFlags, statx};
    statx(CWD, path, AtFlags::empty(), StatxFlags::empty())
        .is_ok_and(|found| found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT))
}

#[cfg(not(target_os = "linux"))]
pub fn is_mounted(_: &Path) -> bool {
    false
}

/// A file's owner, group and mode.
pub struct Permissions(fs::Metadata);

impl Permissions {
    pub fn of(path: &Path) -> io::Result<Self> {
        fs::metadata(path).map(Self)
    }

    /// Gives them to a new file. Returns whether it got the owner and group too, which only root
    /// may choose freely.
    pub fn give(&self, file: &File, _: &Path) -> io::Result<bool> {
        let (old, new) = (&self.0, file.metadata()?);
        let has_group = new.gid() == old.gid() || fchown(file, None, Some(old.gid())).is_ok();
        // While the file is still ours. A change of owner clears only bits that are for programs.
        file.set_permissions(old.permissions())?;
        let has_owner = new.uid() == old.uid() || fchown(file, Some(old.uid()), None).is_ok();
        Ok(has_owner && has_group)
    }
}

/// Whose `path` is, for a user who was refused.
pub fn describe_owner(path: &Path) -> Option<String> {
    let found = fs::metadata(path).ok()?;
    let (owner, group, mode) = (found.uid(), found.gid(), found.mode() & 0o7777);
    Some(format!(
        "{} has owner {owner}, group {group} and mode {mode:03o}, and this is user {}",
        path.display(),
        rustix::process::geteuid().as_raw()
    ))
}

/// Waits for a lock on the whole file. The standard library's is missing on Android.
pub fn lock(file: &File) -> io::Result<()> {
    Ok(flock(file, FlockOperation::LockExclusive)?)
}

pub fn unlock(file: &File) -> io::Result<()> {
    Ok(flock(file, FlockOperation::Unlock)?)
}

/// Raises the soft limit on open files, which is often 1,024, as far as this process may.
pub fn allow_many_open_files() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    // macOS names no hard limit, but has one.
    let wanted = [1 << 20, 10_240].map(|files| maximum.map_or(files, |most| most.min(files)));
    for files in wanted.into_iter().filter(|files| current.is_some_and(|now| now < *files)) {
        if setrlimit(Resource::Nofile, Rlimit { current: Some(files), maximum }).is_ok() {
            return;
        }
    }
}
