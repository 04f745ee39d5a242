//! Linux, macOS and Android.

mod sigpipe;

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, PipeReader, PipeWriter, Read};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command};
use std::sync::Arc;

use rustix::io::Errno;
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions};

use self::sigpipe::Pipe;
pub(crate) use self::sigpipe::without_sigpipe;
use crate::net::link::Polled;

pub(crate) type Pipes = Polled<Pipe>;

/// Ends of pipes that no other process shares.
pub(crate) fn pipes(input: PipeReader, output: PipeWriter) -> io::Result<Pipes> {
    rustix::io::ioctl_fionbio(&output, true)?;
    Ok(polled(input.into(), output.into(), usize::MAX))
}

/// Standard input and output. Other processes may share them, so they stay in blocking mode, and a
/// write is no larger than what a ready pipe is sure to take.
pub(crate) fn standard_pipes() -> io::Result<Pipes> {
    let input = io::stdin().as_fd().try_clone_to_owned()?;
    Ok(polled(input, io::stdout().as_fd().try_clone_to_owned()?, rustix::pipe::PIPE_BUF))
}

fn polled(input: OwnedFd, output: OwnedFd, write_bytes: usize) -> Pipes {
    Polled { input: Arc::new(Pipe::new(input)), output: Arc::new(Pipe::new(output)), write_bytes }
}

/// What can be polled beside sockets.
pub(crate) type WakeReader = PipeReader;
/// A write to it makes its [`WakeReader`] ready.
pub(crate) type WakeWriter = Pipe;

pub(crate) fn waker() -> io::Result<(WakeReader, WakeWriter)> {
    io::pipe().map(|(reader, writer)| (reader, Pipe::new(writer)))
}

/// Empties a reader that is ready.
pub(crate) fn take_wakes(mut reader: &WakeReader) {
    let _ = reader.read(&mut [0; 64]);
}

pub(crate) fn max_open_files() -> usize {
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
    limit.and_then(|limit| limit.try_into().ok()).unwrap_or(usize::MAX)
}

pub(crate) fn is_out_of_files(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE))
}

/// A command and the processes that it starts, if they can be told from ours.
pub(crate) struct Group(Option<Pid>);

impl Group {
    pub fn spawn(command: &mut Command) -> io::Result<(Child, Self)> {
        // A group lets us end a whole shell pipeline. But only the terminal's own group may ask
        // for a password, so the command stays in ours when there is a terminal.
        let leads_group = File::open("/dev/tty").is_err();
        if leads_group {
            command.process_group(0);
        }
        let child = command.spawn()?;
        let group = Self(leads_group.then(|| Pid::from_child(&child)));
        Ok((child, group))
    }

    /// The command must not have been reaped, or its number may be another group's.
    pub fn kill(&self) {
        if let Some(leader) = self.0 {
            let _ = rustix::process::kill_process_group(leader, Signal::KILL);
        }
    }
}

/// Does not reap the process. Fails if something else has, as when SIGCHLD is ignored.
pub(crate) fn has_exited(child: &Child) -> io::Result<bool> {
    let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
    Ok(rustix::process::waitid(WaitId::Pid(Pid::from_child(child)), options)?.is_some())
}

/// A shell that runs what follows the ASCII `prefix` of `typed`.
pub(crate) fn shell(typed: &OsStr, prefix: &str) -> Command {
    // Android may have its shell elsewhere.
    let mut command = Command::new(if Path::new("/bin/sh").exists() { "/bin/sh" } else { "sh" });
    command.args(["-c", "--"]).arg(OsStr::from_bytes(&typed.as_bytes()[prefix.len()..]));
    command
}
