//! Threads share a commit while the power is cut at each I/O call, or each call fails in turn. A
//! write that was acknowledged is durable at that moment, and none is made twice.
//!
//! Which writes share a commit depends on the scheduler, so a seed may not replay.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use rangekv::{Store, Version};

use crate::sim::{Call, Fault, Media, SimDisk};
use crate::support::{STORE, assert_sound, key, loaded_disk, seeds, value};

const THREADS: u32 = 5;
const RECORDS: u32 = 200;

fn key_of(thread: u32) -> Vec<u8> {
    key(thread * RECORDS / THREADS)
}

fn old_value(thread: u32) -> Option<Vec<u8>> {
    Some(value(thread * RECORDS / THREADS))
}

fn new_value(thread: u32) -> Option<Vec<u8>> {
    (thread != 0).then(|| vec![thread as u8; if thread == 1 { 9000 } else { 50 }])
}

/// One write of each kind. Those with a condition would find it false if they were made again.
fn write(store: &Store, thread: u32) -> rangekv::Result<()> {
    let (key, new) = (key_of(thread), new_value(thread));
    match thread {
        0 => store.remove(key)?,
        1 => store.insert(key, new.unwrap())?,
        2 => assert!(store.insert_at(key, new.unwrap(), Version::from_micros(1 << 20))?),
        _ => store.compare_and_swap(key, old_value(thread), new)?.unwrap(),
    }
    Ok(())
}

/// For each thread whose write succeeded, the media as it returned. `ready` runs once all wait.
fn write_together(disk: &SimDisk, store: &Store, ready: impl FnOnce()) -> Vec<Option<Media>> {
    let (turn, started) = (store.write().unwrap(), &AtomicU32::new(0));
    thread::scope(|scope| {
        let run = |thread| {
            started.fetch_add(1, SeqCst);
            write(store, thread).ok().map(|()| disk.media())
        };
        let all: Vec<_> = (0..THREADS).map(|thread| scope.spawn(move || run(thread))).collect();
        while started.load(SeqCst) < THREADS {
            thread::sleep(Duration::from_millis(1));
        }
        thread::sleep(Duration::from_millis(3));
        ready();
        drop(turn);
        all.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

/// Which threads' writes are there after a power cut. Nothing else may have changed.
fn survivors(media: &Media, rng: &mut Rng) -> Vec<bool> {
    let store = SimDisk::holding(media.after_power_cut(rng)).options().open(STORE).unwrap();
    assert_sound(&store);
    let has_new = |thread| {
        let found = store.get(key_of(thread)).unwrap().map(|value| value.to_vec());
        assert!(found == old_value(thread) || found == new_value(thread));
        found == new_value(thread)
    };
    let survivors: Vec<_> = (0..THREADS).map(has_new).collect();
    assert_eq!(store.len().unwrap(), u64::from(RECORDS) - u64::from(survivors[0]));
    survivors
}

fn are_durable(acknowledged: &[Option<Media>], later: &Media, rng: &mut Rng) -> bool {
    let later = survivors(later, rng);
    acknowledged.iter().enumerate().all(|(thread, media)| {
        media.as_ref().is_none_or(|media| later[thread] && survivors(media, rng)[thread])
    })
}

#[test]
fn no_power_cut_takes_a_write_whose_call_has_returned() {
    let (media, mut shared) = (loaded_disk(RECORDS).media(), 0);
    for seed in seeds(10, 2000) {
        let (disk, rng) = (SimDisk::holding(media.clone()), &mut Rng::with_seed(seed));
        let store = disk.options().open(STORE).unwrap();
        let (acknowledged, moments) = disk.record(|| write_together(&disk, &store, || ()));
        assert!(acknowledged.iter().all(Option::is_some));
        assert!(are_durable(&acknowledged, &disk.media(), rng), "seed {seed}");
        moments.iter().chain(&moments).for_each(|moment| drop(survivors(moment, rng)));
        // A commit of its own would take each write three calls and a sync.
        shared += u32::from(moments.len() < 4 * THREADS as usize);
    }
    assert!(shared > 0);
}

#[test]
fn a_disk_that_ignores_syncs_is_caught() {
    let (disk, rng) = (loaded_disk(RECORDS), &mut Rng::with_seed(0));
    let store = disk.options().open(STORE).unwrap();
    let acknowledged = write_together(&disk, &store, || disk.ignore_syncs());
    let check = || (0..20).all(|_| are_durable(&acknowledged, &disk.media(), rng));
    assert!(!std::panic::catch_unwind(std::panic::AssertUnwindSafe(check)).unwrap_or(false));
}

#[test]
fn a_fault_at_any_call_loses_no_acknowledged_write_and_one_that_passes_fails_one_caller_at_most() {
    let media = loaded_disk(RECORDS).media();
    for (seed, fault) in
        seeds(1, 50).flat_map(|seed| [Fault::Io, Fault::Full, Fault::Kill].map(|f| (seed, f)))
    {
        let rng = &mut Rng::with_seed(seed);
        for calls in 0.. {
            let disk = SimDisk::holding(media.clone());
            let store = disk.options().open(STORE).unwrap();
            let acknowledged =
                write_together(&disk, &store, || disk.plan(fault, calls, rng.fork()));
            let Some(call) = disk.heal() else { break };
            let context = format!("seed {seed}: {fault:?} at call {calls}, a {call:?}");
            let failed = acknowledged.iter().filter(|media| media.is_none()).count();
            assert!(failed <= 1 || fault != Fault::Io || call == Call::Sync, "{context}");
            drop(store);
            let next = disk.another_process().options().open(STORE).unwrap();
            next.open_tree("later").unwrap().insert("key", "").unwrap();
            assert!(are_durable(&acknowledged, &disk.media(), rng), "{context}");
        }
    }
}
