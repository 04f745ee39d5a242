//! Windows, where only sockets can be polled.

mod group;
mod pipes;

use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::net::{Ipv4Addr, UdpSocket};
use std::os::windows::ffi::{OsStrExt, OsStringExt};
use std::os::windows::process::CommandExt;
use std::process::Command;

pub(crate) use group::{Group, has_exited};
pub(crate) use pipes::{Pipes, pipes, standard_pipes};
use rustix::io::Errno;

/// What can be polled beside sockets.
pub(crate) type WakeReader = UdpSocket;

/// A write to it makes its [`WakeReader`] ready.
#[derive(Debug)]
pub(crate) struct WakeWriter(UdpSocket);

/// Two sockets that take datagrams from each other alone.
pub(crate) fn waker() -> io::Result<(WakeReader, WakeWriter)> {
    let bind = || UdpSocket::bind((Ipv4Addr::LOCALHOST, 0));
    let (wakings, waker) = (bind()?, bind()?);
    wakings.connect(waker.local_addr()?)?;
    waker.connect(wakings.local_addr()?)?;
    // Whatever a stranger has sent before that would keep it ready for ever.
    wakings.set_nonblocking(true)?;
    while wakings.recv(&mut vec![0; u16::MAX.into()]).is_ok() {}
    Ok((wakings, WakeWriter(waker)))
}

/// Empties a reader that is ready.
pub(crate) fn take_wakes(reader: &WakeReader) {
    while reader.recv(&mut [0; 64]).is_ok() {}
}

impl Write for WakeWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.send(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// There is no such signal.
pub(crate) fn without_sigpipe<T>(write: impl FnOnce() -> T) -> T {
    write()
}

/// Only memory limits sockets here.
pub(crate) fn max_open_files() -> usize {
    usize::MAX
}

pub(crate) fn is_out_of_files(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NOBUFS))
}

/// A `cmd.exe` that runs what follows the ASCII `prefix` of `typed`.
pub(crate) fn shell(typed: &OsStr, prefix: &str) -> Command {
    let script = typed.encode_wide().skip(prefix.len());
    // With /s it takes off the outer quotes, and leaves the rest as it was typed.
    let line: Vec<_> = "/d /s /c \"".encode_utf16().chain(script).chain([b'"'.into()]).collect();
    let mut command = Command::new(std::env::var_os("COMSPEC").unwrap_or("cmd.exe".into()));
    command.raw_arg(OsString::from_wide(&line));
    command
}
