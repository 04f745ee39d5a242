//! What a request to stop does to a command that does not watch for one itself: it removes the
//! command's drafts, and ends the process.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::error::{Error, Result};
use crate::platform;

const REMOVAL_TRIES: usize = 10;
const REMOVAL_PAUSE: Duration = Duration::from_millis(20);

/// Locked from a request to stop until the process ends.
static PLAN: Mutex<Plan> =
    Mutex::new(Plan { is_watched: false, is_left_to_command: false, folders: Vec::new() });

struct Plan {
    is_watched: bool,
    is_left_to_command: bool,
    folders: Vec<PathBuf>,
}

fn plan() -> MutexGuard<'static, Plan> {
    PLAN.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Makes sure that a request ends the process, even where the system would drop it.
pub fn prepare() -> Result<()> {
    if platform::drops_unwatched_stops() { watch(&mut plan()) } else { Ok(()) }
}

/// Makes a folder, and has a request remove it first.
pub fn removing<T>(make: impl FnOnce() -> Result<T>, folder: fn(&T) -> &Path) -> Result<T> {
    let mut plan = plan();
    if plan.is_left_to_command {
        return make();
    }
    watch(&mut plan)?;
    make().inspect(|made| plan.folders.push(folder(made).to_owned()))
}

/// From now on the command watches for requests, and ends in its own time.
pub fn leave_to_command() {
    plan().is_left_to_command = true;
}

/// Runs `work` whole before a request takes effect. After one has, it never returns.
pub fn put_off<T>(work: impl FnOnce() -> T) -> T {
    let _plan = plan();
    work()
}

fn watch(state: &mut Plan) -> Result<()> {
    if std::mem::replace(&mut state.is_watched, true) {
        return Ok(());
    }
    let failed = |source| Error::new(format!("cannot watch for signals: {source}"));
    let stops = platform::stops(Default::default()).map_err(failed)?;
    let watcher = move || {
        for stop in stops {
            let plan = plan();
            if !plan.is_left_to_command {
                plan.folders.iter().for_each(|folder| remove(folder));
                stop.end_process();
            }
        }
    };
    std::thread::Builder::new().spawn(watcher).map(drop).map_err(failed)
}

/// The work goes on meanwhile, and may add a file or even make the folder again.
fn remove(folder: &Path) {
    let _ = (0..REMOVAL_TRIES).find(|_| {
        let _ = fs::remove_dir_all(folder);
        std::thread::sleep(REMOVAL_PAUSE);
        !folder.exists()
    });
}
