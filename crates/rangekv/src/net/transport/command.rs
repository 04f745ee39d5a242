//! A command whose standard input and output lead to a peer. The process never outlives its sync,
//! and what it writes to standard error is kept, bounded and escaped, to explain a failure.

use std::io::{self, PipeReader, Read};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::cancel::TICK;
use crate::error::{Error, LinkError, SyncError, printable};
use crate::mutex::lock;
use crate::net::link::LINGER;
use crate::net::platform::{self, Group, Pipes, has_exited};

/// How long a command may take to end after a sync that went well.
const EXIT_WAIT: Duration = Duration::from_secs(5);
const KEPT_STDERR_BYTES: usize = 1024;

pub(crate) struct Child {
    process: std::process::Child,
    group: Group,
    /// Once it has been waited for, its number may be another process's.
    reaped: bool,
    stderr: Arc<Mutex<Vec<u8>>>,
    stderr_reader: JoinHandle<()>,
}

impl Child {
    pub fn spawn(command: &mut Command) -> Result<(Self, Pipes), LinkError> {
        let spawned = Self::try_spawn(command);
        // The command outlives this sync, and would keep the child's ends of the pipes open.
        (command.stdin(Stdio::null()).stdout(Stdio::null())).stderr(Stdio::null());
        spawned.map_err(|source| LinkError::Spawn {
            program: command.get_program().to_string_lossy().into_owned(),
            source,
        })
    }

    fn try_spawn(command: &mut Command) -> io::Result<(Self, Pipes)> {
        let (its_input, output) = io::pipe()?;
        let (input, its_output) = io::pipe()?;
        let (errors, its_errors) = io::pipe()?;
        command.stdin(its_input).stdout(its_output).stderr(its_errors);
        let stream = platform::pipes(input, output)?;
        let stderr = Arc::default();
        let kept = Arc::clone(&stderr);
        let stderr_reader = std::thread::Builder::new()
            .name("rangekv-stderr".to_owned())
            .spawn(move || keep_tail(errors, &kept))?;
        let (process, group) = Group::spawn(command)?;
        Ok((Self { process, group, reaped: false, stderr, stderr_reader }, stream))
    }

    /// Lets the command end after a sync that went well. Its pipes must be closed by now.
    pub fn finish(mut self) {
        self.reap(EXIT_WAIT);
        self.log_stderr();
    }

    /// Adds the command's own account to a time-out. Its pipes must still be open, since closing
    /// them may be what makes it complain and exit.
    pub fn explain_time_out(&mut self, error: &mut Error) {
        use LinkError::{NoProgress, Silent};
        let Error::Sync(SyncError::Link(Silent { stderr, .. } | NoProgress { stderr, .. })) = error
        else {
            return;
        };
        *stderr = self.stderr_text();
        // Something that it started has kept the pipes open.
        if self.exits_within(Duration::ZERO)
            && let Some(status) = self.end()
        {
            *error = LinkError::Command { status, stderr: self.stderr_text() }.into();
        }
    }

    /// Ends the command after a sync that failed. A hang-up becomes the command's own account.
    pub fn explain(mut self, error: Error) -> Error {
        let hung_up = error.is_hang_up();
        if self.exits_within(if hung_up { LINGER } else { 4 * TICK }) && hung_up {
            poll_for(4 * TICK, || self.stderr_reader.is_finished().then_some(()));
            if let Some(status) = self.end() {
                return LinkError::Command { status, stderr: self.stderr_text() }.into();
            }
        }
        self.log_stderr();
        error
    }

    /// Does not reap the process, so its number stays that of its group.
    fn exits_within(&self, limit: Duration) -> bool {
        self.reaped
            || poll_for(limit, || has_exited(&self.process).unwrap_or(true).then_some(())).is_some()
    }

    /// Kills whatever is left of the command and its group, and gives its status.
    fn end(&mut self) -> Option<ExitStatus> {
        if self.reaped {
            return None;
        }
        let exited = has_exited(&self.process).ok()?;
        self.group.kill();
        // It may belong to another user by now, as after sudo: then waiting could last for ever.
        if exited || self.process.kill().is_ok() { self.reap(EXIT_WAIT) } else { None }
    }

    fn reap(&mut self, limit: Duration) -> Option<ExitStatus> {
        let status = poll_for(limit, || self.process.try_wait().ok().flatten());
        self.reaped = status.is_some();
        status
    }

    fn log_stderr(&self) {
        let stderr = self.stderr_text();
        if !stderr.is_empty() {
            tracing::warn!(%stderr, "the peer's command wrote to standard error");
        }
    }

    /// One line that cannot control a terminal.
    fn stderr_text(&self) -> String {
        let kept = lock(&self.stderr);
        let text = String::from_utf8_lossy(&kept);
        let lines: Vec<_> = text.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
        printable(lines.join("; "))
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.end();
    }
}

fn keep_tail(mut errors: PipeReader, kept: &Mutex<Vec<u8>>) {
    let mut piece = [0; 4096];
    while let Ok(bytes @ 1..) = errors.read(&mut piece) {
        let mut kept = lock(kept);
        kept.extend_from_slice(&piece[..bytes]);
        let excess = kept.len().saturating_sub(KEPT_STDERR_BYTES);
        kept.drain(..excess);
    }
}

/// Asks until there is an answer or the time is up: often at first, since most come at once.
fn poll_for<T>(limit: Duration, mut ask: impl FnMut() -> Option<T>) -> Option<T> {
    let started = Instant::now();
    loop {
        let (answer, waited) = (ask(), started.elapsed());
        if answer.is_some() || waited >= limit {
            return answer;
        }
        std::thread::sleep((waited / 4).clamp(Duration::from_micros(100), TICK));
    }
}
