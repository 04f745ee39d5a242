//! The hand-over of shared commits. Loom fails on a thread that is never woken, and on two leaders
//! that touch the log at once.

#![allow(unsafe_code)]

#[path = "../../crates/rangekv/src/store/commit/queue.rs"]
mod queue;

use std::sync::Arc;
use std::time::Duration;

use loom::cell::UnsafeCell;
use loom::sync::{Condvar, Mutex, MutexGuard};

use crate::check;
use queue::{CommitQueue, Waited};

#[derive(Clone, Copy, PartialEq)]
enum Caller {
    Patient,
    /// Its time-out has passed.
    Impatient,
    /// As the leader, it does not get the turn.
    Refused,
    /// As the leader, it leaves with the jobs that it took.
    Panicking,
}

struct Store {
    queue: CommitQueue<usize, usize>,
    /// The jobs that were committed. Only the leader touches it.
    log: UnsafeCell<Vec<usize>>,
}

// SAFETY: loom runs one thread at a time, and fails before a use of `log` that could race.
unsafe impl Sync for Store {}

/// The job's place in the log, if the caller is told that it was committed.
fn write(store: &Store, job: usize, caller: Caller) -> Option<usize> {
    let timeout = if caller == Caller::Impatient { Duration::ZERO } else { Duration::MAX };
    let queue = &store.queue;
    let mut leader = match queue.try_lead().map_or_else(|| queue.wait(job, timeout), Waited::Leader)
    {
        Waited::Leader(leader) => leader,
        Waited::Answered(answer) => return answer,
        Waited::TimedOut => return None,
    };
    let others = (caller != Caller::Refused).then(|| leader.take())?;
    (caller != Caller::Panicking).then(|| {
        // SAFETY: see above.
        let places = store.log.with_mut(|log| unsafe {
            let first = (*log).len();
            (*log).extend(others.into_iter().chain([job]));
            first..(*log).len() - 1
        });
        leader.answer(places.clone().collect());
        places.end
    })
}

pub fn check_all() {
    use Caller::{Impatient, Panicking, Patient, Refused};
    let scenarios: [(&str, [&[Caller]; 3]); 4] = [
        ("each write is committed once", [&[Patient, Patient], &[Patient], &[Patient]]),
        ("a write that times out is not committed", [&[Patient], &[Impatient], &[Patient]]),
        ("a leader without the turn fails no other", [&[Refused], &[Patient], &[Patient]]),
        ("a leader that panics leaves none waiting", [&[Panicking], &[Patient], &[Patient]]),
    ];
    for (name, threads) in scenarios {
        check(name, move || {
            let store =
                Arc::new(Store { queue: CommitQueue::default(), log: UnsafeCell::default() });
            let [first, second, third] = [0, 1, 2].map(|thread| {
                let (store, calls) = (Arc::clone(&store), (10 * thread..).zip(threads[thread]));
                let call = move |(job, &caller)| (job, caller, write(&store, job, caller));
                move || calls.map(call).collect::<Vec<_>>()
            });
            let others = [second, third].map(loom::thread::spawn);
            let mut results = first();
            results.extend(others.into_iter().flat_map(|thread| thread.join().unwrap()));
            // SAFETY: the other threads have ended.
            let log = store.log.with(|log| unsafe { (*log).clone() });
            assert_eq!(log.len(), results.iter().filter(|(.., place)| place.is_some()).count());
            for (job, caller, place) in results {
                assert_eq!(place, log.iter().position(|&logged| logged == job));
                assert!(place.is_some() || caller != Patient || threads[0] == [Panicking]);
            }
        });
    }
}
