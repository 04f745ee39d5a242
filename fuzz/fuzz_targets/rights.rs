//! Feeds arbitrary frames to a side that answers with rights. The seeds are clients that keep to
//! their grants, ask for more, or lie in their hello. Nothing outside the grants leaks or changes.

#![no_main]

#[path = "../../crates/rangekv/tests/net/two_hubs.rs"]
mod two_hubs;

use std::sync::Arc;

use libfuzzer_sys::fuzz_target;
use rangekv::{Options, Store};
use rangekv_fuzz::sim::SimDisk;
use rangekv_fuzz::{STORE, transcript, write_seeds};

fn new_store(options: Options) -> Store {
    options.disk(Arc::new(SimDisk::default())).open(STORE).unwrap()
}

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    two_hubs::scripts(&new_store).into_iter().map(|script| transcript::encode(0, &script))
}

fuzz_target!(init: write_seeds("rights", seeds()), |input: &[u8]| {
    let Some((_, frames)) = transcript::decode(input) else { return };
    two_hubs::check(&new_store, &frames.map(<[u8]>::to_vec).collect::<Vec<_>>());
});
