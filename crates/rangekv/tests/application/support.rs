//! Stores on a clock that the test sets, and syncs with a hub that has options.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant, UNIX_EPOCH};

use rangekv::{
    AnswerOptions, IncomingWrite, LiveSession, Options, Report, Result, Session, Store,
    SyncOptions, Version,
};
use serde_json::Value;

use super::disk::MemoryDisk;
use super::pair::Pair;

const SECOND: u64 = 1_000_000;

/// A wall clock that its stores share. Each look at it moves it on by a microsecond.
#[derive(Clone)]
pub struct Time(Arc<AtomicU64>);

impl Time {
    pub fn new() -> Self {
        Self(Arc::new((1_700_000_000 * SECOND).into()))
    }

    /// Lets a second pass, and gives the new time.
    pub fn tick(&self) -> Version {
        Version::from_micros(self.0.fetch_add(SECOND, Relaxed) + SECOND)
    }

    pub fn store(&self) -> Store {
        let now = self.0.clone();
        let clock = move || UNIX_EPOCH + Duration::from_micros(now.fetch_add(1, Relaxed));
        Options::new()
            .disk(Arc::new(MemoryDisk::default()))
            .cache_bytes(1 << 20)
            .clock(clock)
            .open("store")
            .unwrap()
    }
}

pub fn stores<const N: usize>() -> ([Store; N], Time) {
    let time = Time::new();
    (std::array::from_fn(|_| time.store()), time)
}

/// `RANGEKV_SEED` alone if it is set, or else the seeds of a quick or a long run.
pub fn seeds(quick: u64) -> std::ops::Range<u64> {
    let chosen = std::env::var("RANGEKV_SEED").ok().map(|seed| seed.parse().unwrap());
    let count = if std::env::var_os("RANGEKV_LONG").is_some() { quick * 50 } else { quick };
    chosen.map_or(0..count, |seed| seed..seed + 1)
}

pub fn text(store: &Store, key: &str) -> Option<String> {
    store.get(key).unwrap().map(|value| String::from_utf8(value.to_vec()).unwrap())
}

pub fn order(store: &Store, key: &str) -> Option<Value> {
    store.snapshot().unwrap().open_documents("orders").unwrap().get(key).unwrap()
}

pub fn noise(seed: u64, bytes: usize) -> Vec<u8> {
    let mut value = vec![0; bytes];
    fastrand::Rng::with_seed(seed).fill(&mut value);
    value
}

pub fn are_equal(one: &Store, other: &Store) -> bool {
    one.fingerprint_all_trees(..).unwrap() == other.fingerprint_all_trees(..).unwrap()
}

pub fn refuse_bad(write: &IncomingWrite<'_>) -> Result<(), String> {
    match write.value.is_some_and(|value| value.windows(3).any(|it| it == b"bad")) {
        true => Err("that is bad".into()),
        false => Ok(()),
    }
}

pub fn strict() -> AnswerOptions {
    AnswerOptions::new().check(refuse_bad)
}

/// Syncs, and calls `before_frame` with the number of each. That may say to cut the link.
pub fn sync_while(
    (device, options): (&Store, &SyncOptions),
    (hub, answer): (&Store, &AnswerOptions),
    mut before_frame: impl FnMut(usize) -> bool,
) -> Result<Option<Report>> {
    let mut sides = [Session::reconcile(device, options)?, Session::answer(hub, answer)];
    let mut frames = 0;
    for sender in (0..2).cycle().take(10_000) {
        while let Some(frame) = sides[sender].poll_frame()? {
            if !before_frame(frames) {
                return Ok(None);
            }
            frames += 1;
            sides[1 - sender].handle_frame(&frame)?;
        }
        if sides.iter().all(Session::is_done) {
            return Ok(Some(sides[0].report()));
        }
    }
    panic!("the sessions do not end");
}

#[track_caller]
pub fn sync(device: &Store, options: &SyncOptions, hub: &Store, answer: &AnswerOptions) -> Report {
    sync_while((device, options), (hub, answer), |_| true).unwrap().unwrap()
}

/// A live link whose first sync is yet to run.
pub fn link(device: &Store, options: &SyncOptions, hub: &Store, answer: &AnswerOptions) -> Pair {
    let ours = LiveSession::follow(device, options).unwrap();
    Pair { ours, theirs: LiveSession::answer(hub, answer), now: Instant::now() }
}

/// The keys and messages of what is held back.
pub fn held(report: &Report) -> Vec<(String, String)> {
    let keys = report.held.iter().map(|it| String::from_utf8_lossy(&it.key).into());
    keys.zip(report.held.iter().map(|it| it.message.clone().unwrap_or_default())).collect()
}
