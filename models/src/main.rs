//! Compiles the library's own source files against loom, which runs each scenario in the orders
//! that the memory model allows.

// As a test it would take in the pool's own tests, which do not run under loom.
#![cfg(not(test))]
#![allow(clippy::panic, clippy::unwrap_used)]

mod pages;
mod platform;
#[path = "../../crates/rangekv-tree/src/page/pool/mod.rs"]
mod pool;
mod sharing;

/// What `pool` takes from its crate.
mod mutex {
    pub use loom::sync::Mutex;
    pub use loom::sync::atomic::{AtomicUsize, fence};

    pub fn lock<T>(mutex: &Mutex<T>) -> loom::sync::MutexGuard<'_, T> {
        mutex.lock().unwrap()
    }
}

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Tries every order in which threads are interrupted up to four times.
fn check(name: &str, scenario: impl Fn() + Send + Sync + 'static) {
    static ORDERS: AtomicU64 = AtomicU64::new(0);
    let mut model = loom::model::Builder::new();
    model.preemption_bound.get_or_insert(4);
    model.check(move || {
        ORDERS.fetch_add(1, Relaxed);
        scenario();
    });
    println!("{name}: {} orders", ORDERS.swap(0, Relaxed));
}

fn main() {
    pages::check_all();
    sharing::check_all();
}
