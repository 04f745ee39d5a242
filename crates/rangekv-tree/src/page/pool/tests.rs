use std::collections::BTreeSet;
use std::sync::Weak;

use super::*;

type Value = [[u64; 32]; 16];

fn filled(pool: &Pool<Value>, number: u64) -> Pooled<Value> {
    let mut slot = pool.take().unwrap();
    *slot.get_mut().unwrap() = [[number; 32]; 16];
    slot
}

#[test]
fn slots_do_not_overlap_and_outlive_their_pool() {
    let pool = Pool::new(0);
    let slots: Vec<_> = (0..4000).map(|number| filled(&pool, number)).collect();
    let shelf = Arc::downgrade(&pool.0);
    drop(pool);
    assert!(slots.iter().zip(0..).all(|(slot, number)| **slot == [[number; 32]; 16]));
    drop(slots);
    assert!(shelf.upgrade().is_none(), "a chunk is still mapped");
}

#[test]
fn a_slot_is_written_or_reused_only_after_its_other_owners_have_gone() {
    let pool = Pool::new(0);
    let mut first = filled(&pool, 1);
    let (second, address) = (first.clone(), first.0);
    assert!(first.get_mut().is_none());
    drop(first);
    let other = filled(&pool, 2);
    assert_eq!((second[0][0], other[0][0]), (1, 2));
    drop(second);
    assert_eq!(pool.take().unwrap().0, address);
}

#[test]
fn a_burst_is_given_back_and_what_a_few_survivors_hold_is_reused() {
    let pool = Pool::new(0);
    let burst = || (0..20_000).map(|number| filled(&pool, number)).collect::<Vec<_>>();
    let mut chunks: Vec<_> =
        burst().iter().map(|slot| Arc::downgrade(&slot.slot().chunk)).collect();
    chunks.dedup_by(|a, b| a.ptr_eq(b));
    let left: usize = chunks.iter().filter_map(Weak::upgrade).map(|chunk| chunk.memory.bytes).sum();
    assert!(left <= SPARE_SLOTS * size_of::<Slot<Value>>() + 2 * HUGE_PAGE_BYTES);

    let mut survivors = Vec::new();
    (0..5).for_each(|_| survivors.extend(burst().into_iter().step_by(100)));
    let chunks: BTreeSet<_> =
        survivors.iter().map(|slot| Arc::as_ptr(&slot.slot().chunk)).collect();
    assert!(chunks.len() < 90, "{} chunks", chunks.len());
}

#[test]
fn giving_memory_back_harms_no_slot_that_is_kept() {
    for seed in 0..4 {
        let (mut rng, pool) = (fastrand::Rng::with_seed(seed), Pool::new(0));
        let (shelf, mut pool, mut kept) = (Arc::downgrade(&pool.0), Some(pool), Vec::new());
        for round in 0..8 {
            if let Some(pool) = &pool {
                let numbers = (0..rng.usize(..5000)).map(|_| rng.u64(1..));
                kept.extend(numbers.map(|number| (filled(pool, number), number)));
            }
            pool.take_if(|_| round == 5);
            rng.shuffle(&mut kept);
            kept.truncate(rng.usize(..=kept.len()));
            assert!(kept.iter().all(|(slot, number)| **slot == [[*number; 32]; 16]));
        }
        drop(kept);
        assert!(shelf.upgrade().is_none(), "a chunk is still mapped");
    }
}

#[test]
fn threads_share_and_recycle_slots() {
    let pool = Pool::new(0);
    let latest = Mutex::new(filled(&pool, 0));
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                for number in 0..5000 {
                    let seen = lock(&latest).clone();
                    *lock(&latest) = filled(&pool, number);
                    assert!(*seen == [[seen[0][0]; 32]; 16]);
                }
            });
        }
    });
}
