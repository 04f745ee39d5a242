//! A watcher's events or a follower's goal, for threads and for asyncio. Waking touches no Python
//! object: it unparks a thread, and sends a number to the one that serves the event loops.

use std::pin::Pin;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Duration;

use futures_core::Stream;
use pyo3::prelude::*;
use rangekv::Event;

use crate::callback::refuse_in_a_callback;
use crate::error::Result;
use crate::held::{Detached, Held, Owner, lock};
use crate::report::{self, EventRow};

type Poller = Box<dyn FnMut(&mut Context<'_>) -> Poll<rangekv::Result<Option<Event>>> + Send>;

/// The library keeps one waker, so this one stands for all who wait.
#[derive(Default)]
struct Waiters {
    thread: Mutex<Option<Thread>>,
    tasks: Mutex<Option<(Sender<u64>, u64)>>,
}

impl Wake for Waiters {
    fn wake(self: Arc<Self>) {
        lock(&self.thread).take().inspect(Thread::unpark);
        if let Some((wakeups, number)) = lock(&self.tasks).take() {
            let _ = wakeups.send(number);
        }
    }
}

pub struct Polled {
    poller: Mutex<Poller>,
    waiters: Arc<Waiters>,
}

impl Polled {
    fn poll(&self) -> Result<Option<EventRow>> {
        let waker = Waker::from(Arc::clone(&self.waiters));
        match lock(&self.poller)(&mut Context::from_waker(&waker)) {
            Poll::Ready(event) => Ok(Some(report::event(event?))),
            Poll::Pending => Ok(None),
        }
    }
}

impl Drop for Polled {
    fn drop(&mut self) {
        self.waiters.wake_by_ref();
    }
}

#[pyclass(frozen, module = "rangekv._core")]
pub struct Pending(Detached<Arc<Held<Polled>>>);

impl From<Arc<Held<Polled>>> for Pending {
    fn from(held: Arc<Held<Polled>>) -> Self {
        Self(held.into())
    }
}

impl Pending {
    pub fn of_stream(
        owner: &Arc<Owner>,
        mut events: impl Stream<Item = rangekv::Result<Event>> + Send + Unpin + 'static,
    ) -> Result<Arc<Held<Polled>>> {
        Self::hold(
            owner,
            Box::new(move |cx| Pin::new(&mut events).poll_next(cx).map(Option::transpose)),
        )
    }

    pub fn of_future(
        owner: &Arc<Owner>,
        mut goal: impl Future<Output = rangekv::Result<()>> + Send + Unpin + 'static,
    ) -> Result<Arc<Held<Polled>>> {
        Self::hold(owner, Box::new(move |cx| Pin::new(&mut goal).poll(cx).map_ok(|()| None)))
    }

    fn hold(owner: &Arc<Owner>, poller: Poller) -> Result<Arc<Held<Polled>>> {
        owner.hold(Polled { poller: Mutex::new(poller), waiters: Arc::default() })
    }
}

#[pymethods]
impl Pending {
    fn wait(&self, py: Python<'_>, timeout: Duration) -> Result<Option<EventRow>> {
        refuse_in_a_callback()?;
        self.0.call(py, |polled| {
            *lock(&polled.waiters.thread) = Some(thread::current());
            if let Some(event) = polled.poll()? {
                return Ok(Some(event));
            }
            thread::park_timeout(timeout);
            polled.poll()
        })
    }

    fn poll(&self, py: Python<'_>, wakeups: &Wakeups, number: u64) -> Result<Option<EventRow>> {
        refuse_in_a_callback()?;
        self.0.call(py, |polled| {
            *lock(&polled.waiters.tasks) = Some((wakeups.sender.clone(), number));
            polled.poll()
        })
    }

    fn close(&self, py: Python<'_>) -> Result<()> {
        self.0.close(py)
    }
}

/// The numbers of the [`Pending`]s that are worth polling again.
#[pyclass(frozen, module = "rangekv._core")]
pub struct Wakeups {
    sender: Sender<u64>,
    receiver: Mutex<Receiver<u64>>,
}

#[pymethods]
impl Wakeups {
    #[new]
    fn new() -> Self {
        let (sender, receiver) = mpsc::channel();
        Self { sender, receiver: Mutex::new(receiver) }
    }

    fn wait(&self, py: Python<'_>, timeout: Duration) -> Option<u64> {
        py.detach(|| lock(&self.receiver).recv_timeout(timeout).ok())
    }
}
