//! Waiting for the sockets of many threads on one.
//!
//! A thread that waits for its socket and for a wake needs a pipe, which would treble a server's
//! open files. So it parks, and a *lookout* wakes it when its socket has input. A `poll` costs as
//! much as it has sockets, so each lookout serves only a few.

use std::io;
use std::net::TcpStream;
use std::sync::{Arc, Mutex, Weak};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags};

use super::wake::Wake;
use crate::cancel::{Cancel, TICK};
use crate::mutex::lock;
use crate::net::link::await_ready;

const SEATS_PER_LOOKOUT: usize = 32;

/// A server's lookouts. Each runs for as long as it has a seat taken.
#[derive(Default)]
pub(crate) struct Lookouts(Mutex<Vec<Weak<Lookout>>>);

struct Lookout {
    post: Arc<Post>,
    thread: Option<JoinHandle<()>>,
}

/// What a lookout's thread shares with those that it serves.
#[derive(Default)]
struct Post {
    /// Each is taken out before it is woken, and comes back when it next waits.
    watched: Mutex<Vec<Arc<Sleeper>>>,
    wake: Wake,
    stop: Cancel,
}

struct Sleeper {
    socket: Arc<TcpStream>,
    wake: Arc<Wake>,
}

/// One thread's place with a lookout.
pub(crate) struct Seat {
    lookout: Arc<Lookout>,
    sleeper: Arc<Sleeper>,
}

impl Lookouts {
    pub fn seat(&self, socket: &Arc<TcpStream>, wake: &Arc<Wake>) -> io::Result<Seat> {
        let mut all = lock(&self.0);
        all.retain(|lookout| lookout.strong_count() > 0);
        let with_room = all.iter().filter(|it| it.strong_count() < SEATS_PER_LOOKOUT);
        let lookout = match with_room.filter_map(Weak::upgrade).next() {
            Some(lookout) => lookout,
            None => match Lookout::start() {
                Ok(lookout) => {
                    all.push(Arc::downgrade(&lookout));
                    lookout
                }
                // Short of files or threads, a crowded lookout is better than none.
                Err(error) => all.iter().rev().find_map(Weak::upgrade).ok_or(error)?,
            },
        };
        let sleeper = Arc::new(Sleeper { socket: Arc::clone(socket), wake: Arc::clone(wake) });
        Ok(Seat { lookout, sleeper })
    }
}

impl Lookout {
    fn start() -> io::Result<Arc<Self>> {
        let post = Arc::<Post>::default();
        post.wake.open()?;
        let (thread, its) =
            (thread::Builder::new().name("rangekv-lookout".to_owned()), post.clone());
        Ok(Arc::new(Self { post, thread: Some(thread.spawn(move || its.keep())?) }))
    }
}

impl Drop for Lookout {
    fn drop(&mut self) {
        self.post.stop.cancel();
        self.post.wake.wake_all();
        self.thread.take().map(JoinHandle::join);
    }
}

impl Post {
    fn keep(&self) {
        while !self.stop.is_cancelled() {
            let watched = lock(&self.watched).clone();
            let files = watched.iter().map(|it| PollFd::new(&*it.socket, PollFlags::IN)).collect();
            // After an error, each looks at its own socket.
            let ready = self.wake.poll(files, None).unwrap_or_else(|_| {
                thread::sleep(TICK);
                (0..watched.len()).collect()
            });
            for sleeper in ready.into_iter().map(|index| &watched[index]) {
                self.forget(sleeper);
                sleeper.wake.wake_all();
            }
        }
    }

    fn forget(&self, sleeper: &Arc<Sleeper>) {
        lock(&self.watched).retain(|other| !Arc::ptr_eq(other, sleeper));
    }
}

impl Seat {
    /// Waits for a wake, for input on the socket, or for `limit`.
    pub fn wait(&self, limit: Duration) -> io::Result<()> {
        let (post, sleeper) = (&self.lookout.post, &self.sleeper);
        if !lock(&post.watched).iter().any(|other| Arc::ptr_eq(other, sleeper)) {
            let socket = PollFd::new(&*sleeper.socket, PollFlags::IN);
            if await_ready(&mut [socket], Some(Duration::ZERO))? {
                return Ok(());
            }
            lock(&post.watched).push(Arc::clone(sleeper));
            post.wake.wake_all();
        }
        sleeper.wake.park(limit);
        Ok(())
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        // The socket stays open for as long as the lookout polls it.
        self.lookout.post.forget(&self.sleeper);
        self.lookout.post.wake.wake_all();
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::TcpListener;
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn input_or_a_wake_ends_the_wait_of_one_thread_alone() {
        let (listener, lookouts) = (TcpListener::bind("127.0.0.1:0").unwrap(), Lookouts::default());
        let ((tell, woken), stop) = (mpsc::channel(), Cancel::new());
        let start = |number| {
            let peer = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
            let (socket, wake) = (Arc::new(listener.accept().unwrap().0), Arc::<Wake>::default());
            socket.set_nonblocking(true).unwrap();
            let (seat, tell, stop) =
                (lookouts.seat(&socket, &wake).unwrap(), tell.clone(), stop.clone());
            let thread = thread::spawn(move || {
                while !stop.is_cancelled() {
                    seat.wait(Duration::MAX).unwrap();
                    let _ = (&*socket).read(&mut [0]);
                    tell.send(number).unwrap();
                }
            });
            (peer, wake, thread)
        };
        let mut all: Vec<_> = (0..SEATS_PER_LOOKOUT + 2).map(start).collect();
        assert_eq!(lock(&lookouts.0).len(), 2);
        let next = || woken.recv_timeout(Duration::from_secs(60)).unwrap();
        for (number, (peer, wake, _)) in all.iter_mut().enumerate() {
            peer.write_all(&[0]).unwrap();
            assert_eq!(next(), number);
            wake.wake_all();
            assert_eq!(next(), number);
        }
        stop.cancel();
        for (peer, _, thread) in all {
            drop(peer);
            thread.join().unwrap();
        }
        assert!(lock(&lookouts.0).iter().all(|lookout| lookout.strong_count() == 0));
    }
}
