//! The page pool's reference counts. Loom cannot see a slot's value, so each use of one is repeated
//! on a cell that it can see, and it fails if a write to that races with a read.

#![allow(unsafe_code)]

use std::sync::Arc;

use loom::cell::UnsafeCell;
use loom::thread::{JoinHandle, spawn};

use crate::check;
use crate::pool::{Pool, Pooled};

struct Uses(UnsafeCell<()>);

// SAFETY: the cell holds nothing.
unsafe impl Sync for Uses {}

fn filled(pool: &Pool<u64>) -> (Pooled<u64>, Arc<Uses>) {
    let mut slot = pool.take().unwrap();
    *slot.get_mut().unwrap() = 7;
    (slot, Arc::new(Uses(UnsafeCell::new(()))))
}

fn readers(slot: &Pooled<u64>, uses: &Arc<Uses>) -> [JoinHandle<()>; 2] {
    [(); 2].map(|()| {
        let (copy, uses) = (slot.clone(), Arc::clone(uses));
        assert!(copy.is(slot));
        spawn(move || uses.0.with(|_| assert_eq!(*copy.clone(), 7)))
    })
}

fn join(readers: [JoinHandle<()>; 2]) {
    readers.into_iter().for_each(|reader| reader.join().unwrap());
}

pub fn check_all() {
    check("a slot is written only after its readers", || {
        let pool = Pool::new(1);
        let (mut slot, uses) = filled(&pool);
        let readers = readers(&slot, &uses);
        if let Some(value) = slot.get_mut() {
            uses.0.with_mut(|_| *value = 8);
        }
        join(readers);
    });
    check("a slot is reused only after its readers, and once", || {
        let pool = Pool::new(1);
        let (slot, uses) = filled(&pool);
        let (readers, address) = (readers(&slot, &uses), &raw const *slot);
        drop(slot);
        let mut next = pool.take().unwrap();
        if &raw const *next == address {
            uses.0.with_mut(|_| *next.get_mut().unwrap() = 8);
        }
        join(readers);
        let all = [next, pool.take().unwrap(), pool.take().unwrap()];
        assert_eq!(all.iter().filter(|slot| &raw const ***slot == address).count(), 1);
    });
    check("a slot outlives its pool", || {
        let pool = Pool::new(1);
        let (slot, uses) = filled(&pool);
        let readers = readers(&slot, &uses);
        drop((slot, pool));
        join(readers);
    });
}
