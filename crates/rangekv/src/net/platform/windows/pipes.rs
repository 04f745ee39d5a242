//! Pipes whose calls return within a tick. A call on an anonymous pipe can only block, so each
//! direction has a thread that makes it. A thread reads no more than was asked for, and bytes count
//! as written only once the pipe has them.

#![allow(unsafe_code)]

use std::cell::RefCell;
use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, ErrorKind, PipeReader, PipeWriter, Read, Write};
use std::os::windows::io::{AsHandle, AsRawHandle, OwnedHandle};
use std::ptr::null_mut;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rustix::fd::BorrowedFd;
use windows_sys::Win32::System::IO::CancelSynchronousIo;
use windows_sys::Win32::System::Pipes::PeekNamedPipe;

use crate::cancel::TICK;
use crate::net::link::Stream;

/// Progress shows only when a whole write is done, so on a slow link it must be small.
const MIN_WRITE_BYTES: usize = 1 << 10;
const MAX_WRITE_BYTES: usize = 64 << 10;
const MAX_READ_BYTES: usize = 64 << 10;

struct Input {
    pipe: Arc<File>,
    reader: PipeThread<usize, Vec<u8>>,
    /// What a read has brought, and no one has taken. It is empty at the end of the input.
    arrived: Option<io::Result<VecDeque<u8>>>,
}

pub(crate) struct Pipes {
    input: RefCell<Input>,
    writer: PipeThread<Arc<[u8]>, usize>,
    /// What the writer was last given.
    writing: Arc<[u8]>,
    write_bytes: usize,
}

pub(crate) fn pipes(input: PipeReader, output: PipeWriter) -> io::Result<Pipes> {
    Pipes::new(input.into(), output.into())
}

pub(crate) fn standard_pipes() -> io::Result<Pipes> {
    let input = io::stdin().as_handle().try_clone_to_owned()?;
    Pipes::new(input, io::stdout().as_handle().try_clone_to_owned()?)
}

impl Pipes {
    fn new(input: OwnedHandle, output: OwnedHandle) -> io::Result<Self> {
        let (input, mut output) = (Arc::new(File::from(input)), File::from(output));
        let source = Arc::clone(&input);
        let reader = PipeThread::start(move |most| {
            let mut bytes = vec![0; most];
            let count = (&*source).read(&mut bytes)?;
            bytes.truncate(count);
            Ok(bytes)
        })?;
        let writer = PipeThread::start(move |bytes: Arc<[u8]>| output.write(&bytes))?;
        let (writing, write_bytes) = (Arc::default(), MIN_WRITE_BYTES);
        let input = RefCell::new(Input { pipe: input, reader, arrived: None });
        Ok(Self { input, writer, writing, write_bytes })
    }
}

impl Input {
    /// Waits for a read of up to `most` bytes, or for the one that is under way.
    fn fetch(&mut self, most: usize, limit: Duration) {
        if self.arrived.is_none() {
            self.arrived = self.reader.call(|| most, limit).map(|read| read.map(VecDeque::from));
        }
    }

    /// Whether the pipe holds any bytes, if that can be told without a read.
    fn peek(&self) -> Option<bool> {
        if self.reader.is_busy || self.arrived.is_some() {
            return None;
        }
        let (pipe, mut bytes) = (self.pipe.as_raw_handle(), 0);
        // SAFETY: the handle is open, `bytes` is valid during the call, and the rest may be null.
        let told =
            unsafe { PeekNamedPipe(pipe, null_mut(), 0, null_mut(), &raw mut bytes, null_mut()) };
        (told != 0).then_some(bytes > 0)
    }
}

impl Stream for Pipes {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        let input = self.input.get_mut();
        input.fetch(buffer.len().min(MAX_READ_BYTES), TICK);
        let Some(mut bytes) = input.arrived.take().transpose()? else { return Ok(None) };
        let count = bytes.read(buffer)?;
        input.arrived = (!bytes.is_empty()).then_some(Ok(bytes));
        Ok(Some(count))
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<Option<usize>> {
        let is_late = self.writer.is_busy;
        if !is_late {
            self.writing = bytes[..bytes.len().min(self.write_bytes)].into();
        } else if !bytes.starts_with(&self.writing) {
            // The caller has given up on bytes that may yet be written.
            return Err(ErrorKind::BrokenPipe.into());
        }
        let written = self.writer.call(|| Arc::clone(&self.writing), TICK);
        self.write_bytes = match written {
            Some(_) if !is_late => (self.write_bytes + MIN_WRITE_BYTES).min(MAX_WRITE_BYTES),
            _ => (self.write_bytes / 2).max(MIN_WRITE_BYTES),
        };
        written.transpose()
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn input(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    fn blocks(&self) -> bool {
        false
    }

    fn unreported_bytes(&self) -> usize {
        if self.writer.is_busy { self.writing.len() } else { 0 }
    }

    fn await_input(&self, limit: Duration) -> bool {
        let mut input = self.input.borrow_mut();
        // A read that is left under way would take a byte of what follows the sync.
        input.peek().filter(|_| limit.is_zero()).unwrap_or_else(|| {
            input.fetch(1, limit);
            input.arrived.is_some()
        })
    }
}

/// A thread that makes one blocking call at a time. It ends when this is dropped.
struct PipeThread<Request, Answer> {
    requests: Sender<Request>,
    answers: Receiver<io::Result<Answer>>,
    is_busy: bool,
    thread: JoinHandle<()>,
}

impl<Request: Send + 'static, Answer: Send + 'static> PipeThread<Request, Answer> {
    fn start(call: impl FnMut(Request) -> io::Result<Answer> + Send + 'static) -> io::Result<Self> {
        let ((requests, asked), (answered, answers)) = (mpsc::channel(), mpsc::channel());
        let thread = thread::Builder::new().name("rangekv-pipe".to_owned()).spawn(move || {
            let _ = asked.iter().map(call).try_for_each(|answer| answered.send(answer));
        })?;
        Ok(Self { requests, answers, is_busy: false, thread })
    }

    /// Begins a call unless one is under way, and waits up to `limit` for it.
    fn call(
        &mut self,
        request: impl FnOnce() -> Request,
        limit: Duration,
    ) -> Option<io::Result<Answer>> {
        if !self.is_busy {
            let _ = self.requests.send(request());
        }
        let answer = match self.answers.recv_timeout(limit) {
            Err(RecvTimeoutError::Timeout) => None,
            answer => Some(answer.unwrap_or_else(|_| Err(ErrorKind::BrokenPipe.into()))),
        };
        self.is_busy = answer.is_none();
        answer
    }
}

impl<Request, Answer> Drop for PipeThread<Request, Answer> {
    fn drop(&mut self) {
        // The call may be just about to begin. One that outlasts the tries ends with its pipe.
        for _ in 0..4 {
            // SAFETY: `self.thread` keeps the handle open.
            if !self.is_busy || unsafe { CancelSynchronousIo(self.thread.as_raw_handle()) } != 0 {
                return;
            }
            self.is_busy = self.answers.recv_timeout(TICK / 10).is_err();
        }
    }
}
