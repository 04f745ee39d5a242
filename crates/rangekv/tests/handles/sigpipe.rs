//! A program that does not ignore SIGPIPE outlives its peers, and finds its signals as it left them.

#![allow(unsafe_code)]

use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;

use rangekv::{AnswerOptions, Remote, Store};

use crate::child::fork;
use crate::platform::shell;
use crate::support::assert_fails;

/// Runs `work` in a process that SIGPIPE ends, as it does a C program.
fn with_default_sigpipe(work: impl FnOnce(&Store)) {
    let child = fork(|_| {
        // SAFETY: it has no precondition.
        unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
        work(&Store::temporary().unwrap());
        // SAFETY: zeros are a valid set, which the first call only fills in.
        unsafe {
            let mut blocked = std::mem::zeroed();
            libc::pthread_sigmask(libc::SIG_BLOCK, std::ptr::null(), &raw mut blocked);
            assert_eq!(libc::sigismember(&raw const blocked, libc::SIGPIPE), 0);
            assert_eq!(libc::signal(libc::SIGPIPE, libc::SIG_DFL), libc::SIG_DFL);
        }
    });
    child.finish();
}

/// A pipe that no one reads.
fn broken_pipe() -> io::PipeWriter {
    io::pipe().unwrap().1
}

#[test]
fn a_command_that_stops_reading_is_an_error() {
    with_default_sigpipe(|store| {
        // What it prints is no packet, so the sync writes a farewell.
        let remote = Remote::command(shell("exec <&-; echo goodbye"));
        assert_fails(store.reconcile(&remote), "peer");
    });
}

#[test]
fn standard_output_that_no_one_reads_is_an_error() {
    with_default_sigpipe(|store| {
        let ((input, mut client), output) = (io::pipe().unwrap(), broken_pipe());
        // A request for the scheme, which is answered at once.
        client.write_all(&[2, 0, 0, 0]).unwrap();
        // SAFETY: nothing in this child owns the standard streams.
        unsafe { (libc::dup2(input.as_raw_fd(), 0), libc::dup2(output.as_raw_fd(), 1)) };
        assert_fails(store.answer_stdio(&AnswerOptions::new()), "closed");
    });
}

#[test]
#[cfg_attr(target_vendor = "apple", ignore = "there the caller must guard a pipe of its own")]
fn a_callers_pipe_that_no_one_reads_is_an_error() {
    struct Duplex<W>(W);

    impl<W> Read for Duplex<W> {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Ok(0)
        }
    }

    impl<W: Write> Write for Duplex<W> {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.0.write(bytes)
        }

        fn flush(&mut self) -> io::Result<()> {
            self.0.flush()
        }
    }

    with_default_sigpipe(|store| {
        assert_fails(store.reconcile(Duplex(broken_pipe())), "closed");
        let mut buffered = Duplex(io::BufWriter::new(broken_pipe()));
        assert_fails(store.reconcile(&mut buffered), "closed");
        // Its drop would write again.
        drop(buffered.0.into_parts());
    });
}
