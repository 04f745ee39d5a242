//! Seeded histories of several writers of one archive, held to a model that knows of no pack or bookmark.
//!
//! The replicas are whole or partial, and of either format. They write, purge, evict and sync with each
//! other, while the archive is pruned. Any call on the files may fail, be a process's last, or have another
//! step run in its middle. In some histories each replica has a copy of the folder, to which files come late.

mod model;
mod sites;
mod world;

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use self::world::World;

#[test]
fn writers_of_an_archive_agree_with_a_model() {
    let number = |name| std::env::var(name).ok().map(|it| it.parse::<u64>().unwrap());
    let usual = if std::env::var_os("RANGEKV_LONG").is_some() { 10_000 } else { 120 };
    let seeds = number("RANGEKV_SEED")
        .map_or(0..number("RANGEKV_HISTORIES").unwrap_or(usual), |it| it..it + 1);
    let mut counts = [0; 6];
    for seed in seeds.clone() {
        let world = World::new(seed);
        if let Err(panic) = catch_unwind(AssertUnwindSafe(|| world.run())) {
            eprintln!("{}\nRANGEKV_SEED={seed} replays this", world.log());
            resume_unwind(panic);
        }
        counts.iter_mut().zip(world.counts()).for_each(|(sum, more)| *sum += more);
    }
    println!(
        "syncs, failed ones, steps within others, removed files, restores, give-ups: {counts:?}"
    );
    assert!(
        seeds.count() < 100
            || (counts[..5].iter().all(|count| *count > 50) && counts[5] < counts[4] / 10),
        "{counts:?}"
    );
}
