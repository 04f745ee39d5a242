//! Windows.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::windows::ffi::OsStrExt;
use std::os::windows::io::AsRawHandle;
use std::path::{Component, Path, PathBuf, Prefix};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex, PoisonError};

use windows_sys::Win32::Foundation::{
    ERROR_INSUFFICIENT_BUFFER, ERROR_INVALID_FUNCTION, ERROR_NOT_SUPPORTED, STATUS_CONTROL_C_EXIT,
};
use windows_sys::Win32::Security::{DACL_SECURITY_INFORMATION, GetFileSecurityW, SetFileSecurityW};
use windows_sys::Win32::Storage::FileSystem::UnlockFile;
use windows_sys::Win32::System::Console::{
    CTRL_BREAK_EVENT, CTRL_C_EVENT, CTRL_LOGOFF_EVENT, SetConsoleCtrlHandler,
};

/// Gives `main` the stack that it has on Unix, in place of 1 MiB.
pub fn run(main: impl FnOnce() -> u8 + Clone + Send + 'static) -> u8 {
    match std::thread::Builder::new()
        .name("main".to_owned())
        .stack_size(8 << 20)
        .spawn(main.clone())
    {
        Ok(thread) => thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
        Err(_) => main(),
    }
}

/// A request to stop: Ctrl-C, Ctrl-Break, a console that is closed, or a shutdown.
pub struct Stop;

impl Stop {
    /// Does what the request would have done if nothing had watched for it.
    pub fn end_process(self) {
        std::process::exit(STATUS_CONTROL_C_EXIT);
    }
}

/// Any process can be stopped.
pub fn drops_unwatched_stops() -> bool {
    false
}

static WATCHERS: Mutex<Vec<(Arc<AtomicBool>, Sender<Stop>)>> = Mutex::new(Vec::new());

/// Waits for each request to stop. One sets `flag` first.
pub fn stops(flag: Arc<AtomicBool>) -> io::Result<impl Iterator<Item = Stop> + Send> {
    let mut watchers = WATCHERS.lock().unwrap_or_else(PoisonError::into_inner);
    // SAFETY: the handler has the right signature, and runs on an ordinary thread of its own.
    if watchers.is_empty() && unsafe { SetConsoleCtrlHandler(Some(on_event), 1) } == 0 {
        return Err(io::Error::last_os_error());
    }
    let (sender, stops) = mpsc::channel();
    watchers.push((flag, sender));
    Ok(stops.into_iter())
}

extern "system" fn on_event(event: u32) -> i32 {
    // A service hears of every user who logs off.
    if event == CTRL_LOGOFF_EVENT {
        return 0;
    }
    for (flag, stops) in &*WATCHERS.lock().unwrap_or_else(PoisonError::into_inner) {
        flag.store(true, Ordering::SeqCst);
        let _ = stops.send(Stop);
    }
    if matches!(event, CTRL_C_EVENT | CTRL_BREAK_EVENT) {
        return 1;
    }
    // After the other events, Windows ends the process when this returns, or in a few seconds.
    loop {
        std::thread::park();
    }
}

/// There is nothing like SIGHUP.
pub fn hang_ups() -> io::Result<impl Iterator<Item = ()> + Send> {
    Ok(std::iter::empty())
}

/// The path that an `ssh://` address meant by `argument`. `cmd.exe` leaves single quotes on it, and
/// an address has a slash before the drive.
pub fn path_from_ssh(argument: &Path) -> PathBuf {
    let Some(text) = argument.to_str() else { return argument.to_owned() };
    let bare = text.strip_prefix('\'').and_then(|text| text.strip_suffix('\''));
    let text = bare.filter(|bare| bare.starts_with(['/', '.'])).unwrap_or(text);
    let on_drive = text.strip_prefix('/').filter(|rest| rest.get(1..3) == Some(":/"));
    on_drive.unwrap_or(text).into()
}

/// No path leads to the pipe of standard input.
pub fn is_stdin(_: &Path) -> bool {
    false
}

/// Whether `path` must be written in place. Here that is a device, such as `NUL`, or a named pipe.
pub fn is_special(path: &Path) -> bool {
    std::path::absolute(path).is_ok_and(|path| match path.components().next() {
        Some(Component::Prefix(prefix)) => {
            matches!(prefix.kind(), Prefix::DeviceNS(name) if !name.as_encoded_bytes().ends_with(b":"))
        }
        _ => false,
    })
}

/// Nothing can be mounted on a file.
pub fn is_mounted(_: &Path) -> bool {
    false
}

/// A file's access list, if its file system has such things.
pub struct Permissions(Option<Vec<u64>>);

impl Permissions {
    pub fn of(path: &Path) -> io::Result<Self> {
        let (path, part, mut bytes) = (wide(path)?, DACL_SECURITY_INFORMATION, 0);
        // SAFETY: the name ends with a zero, and with a length of 0 nothing is written but `bytes`.
        unsafe { GetFileSecurityW(path.as_ptr(), part, null_mut(), 0, &raw mut bytes) };
        let error = io::Error::last_os_error();
        match error.raw_os_error().map(i32::cast_unsigned) {
            Some(ERROR_INVALID_FUNCTION | ERROR_NOT_SUPPORTED) => return Ok(Self(None)),
            Some(ERROR_INSUFFICIENT_BUFFER) => {}
            _ => return Err(error),
        }
        let mut list = vec![0u64; (bytes as usize).div_ceil(size_of::<u64>())];
        let place = list.as_mut_ptr().cast();
        // SAFETY: the name ends with a zero, and `list` is aligned and has room for `bytes`.
        match unsafe { GetFileSecurityW(path.as_ptr(), part, place, bytes, &raw mut bytes) } {
            0 => Err(io::Error::last_os_error()),
            _ => Ok(Self(Some(list))),
        }
    }

    /// Gives them to a new file. Returns whether all who could use the old one can use this.
    pub fn give(&self, _: &File, path: &Path) -> io::Result<bool> {
        let Some(list) = &self.0 else { return Ok(true) };
        let (path, list) = (wide(path)?, list.as_ptr().cast_mut().cast());
        // SAFETY: the name ends with a zero, and `list` is as Windows wrote it, and is only read.
        match unsafe { SetFileSecurityW(path.as_ptr(), DACL_SECURITY_INFORMATION, list) } {
            0 => Err(io::Error::last_os_error()),
            _ => Ok(true),
        }
    }
}

fn wide(path: &Path) -> io::Result<Vec<u16>> {
    Ok(path.canonicalize()?.as_os_str().encode_wide().chain([0]).collect())
}

/// An access list is too long for a message.
pub fn describe_owner(_: &Path) -> Option<String> {
    None
}

/// Waits for a lock on the whole file. No one else can read the file meanwhile.
pub fn lock(file: &File) -> io::Result<()> {
    file.lock()
}

/// The standard library's unlocks twice, which Wine takes for an error.
pub fn unlock(file: &File) -> io::Result<()> {
    // SAFETY: `file` keeps the handle open.
    let unlocked = unsafe { UnlockFile(file.as_raw_handle(), 0, 0, u32::MAX, u32::MAX) } != 0;
    if unlocked { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Here only a write finds out that nobody reads standard output any more.
pub fn wait_for_closed_stdout() -> bool {
    false
}

/// Only memory limits them here.
pub fn allow_many_open_files() {}
