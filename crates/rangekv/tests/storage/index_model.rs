//! Whatever happens to a tree, each read of its index equals a scan of the tree through the function.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, UNIX_EPOCH};

use fastrand::Rng;
use rangekv::{Durability, Index, Options, Snapshot, Store, Tree, Version};

use crate::sim::{Fault, SimDisk};
use crate::support::{STORE, assert_sound, seeds};

const TREE: &str = "t";
const KEYS: u32 = 160;

/// Words with zeros and the highest byte in them, and some that are too long for an entry's key.
fn word(number: u8) -> Vec<u8> {
    let short = (0..number % 4).map(|place| [0, 1, 255][usize::from(number >> (2 + place)) % 3]);
    std::iter::repeat_n(b'w', if number > 240 { 1_100 } else { 0 }).chain(short).collect()
}

fn function(_key: &[u8], value: &[u8]) -> Vec<Vec<u8>> {
    value.iter().take(3).map(|&number| word(number)).collect()
}

fn key(number: u32) -> Vec<u8> {
    let padding = if number.is_multiple_of(97) { 1_020 } else { 0 };
    [&number.to_be_bytes()[..], &vec![0; padding]].concat()
}

fn some_keys(rng: &mut Rng) -> Range<u32> {
    let start = rng.u32(..KEYS);
    start..start + [1, 2, 4, rng.u32(..KEYS)][rng.usize(..4)]
}

fn write(tree: &Tree, rng: &mut Rng) -> rangekv::Result<()> {
    let mut txn = tree.write()?;
    for number in some_keys(rng) {
        // Two long values fill a leaf, so leaves often vanish whole.
        let repeats = if number < KEYS * 3 / 4 { 600 } else { rng.usize(..2) };
        let value = [rng.u8(..), rng.u8(..), rng.u8(..)].repeat(repeats);
        if rng.u8(..8) == 0 { txn.remove(key(number)) } else { txn.insert(key(number), value) }?;
    }
    txn.commit_with(if rng.bool() { Durability::Durable } else { Durability::Deferred })
}

/// Compares some lookups and scans, read from both ends, with the records of `snapshot`.
fn check(index: &Index, snapshot: &Snapshot, rng: &mut Rng) {
    let records = snapshot.open_tree(TREE).unwrap().iter().map(Result::unwrap);
    let mut model = Vec::new();
    for (key, value) in records {
        model.extend(function(&key, &value).into_iter().map(|it| (it, key.clone(), value.clone())));
    }
    model.sort();
    model.dedup();
    let (from, to) = (word(rng.u8(..)), word(rng.u8(..)));
    type Wanted<'a> = &'a dyn Fn(&Vec<u8>) -> bool;
    let scans: [(_, Wanted); 4] = [
        (index.iter(), &|_| true),
        (index.get(&from), &|it| *it == from),
        (index.range(&from..&to), &|it| from <= *it && *it < to),
        (index.scan_prefix(&to), &|it| it.starts_with(&to)),
    ];
    for (mut scan, wanted) in scans {
        let (mut found, mut back) = (Vec::new(), Vec::new());
        loop {
            let (item, end) =
                if rng.bool() { (scan.next(), &mut found) } else { (scan.next_back(), &mut back) };
            let Some(item) = item else { break };
            end.push(item.unwrap());
        }
        found.extend(back.into_iter().rev());
        let expected: Vec<_> = model.iter().filter(|(it, ..)| wanted(it)).collect();
        assert_eq!(found.len(), expected.len());
        // Entries that agree in their first 1,000 bytes come in any order.
        let mut found = found.into_iter();
        for group in expected.chunk_by(|a, b| a.0.len() > 1_000 && b.0.len() > 1_000) {
            let mut group: Vec<_> = group.iter().map(|it| (it.1.clone(), it.2.clone())).collect();
            let mut part: Vec<_> = found.by_ref().take(group.len()).collect();
            [&mut group, &mut part].into_iter().for_each(|records| records.sort());
            assert!(part == group);
        }
    }
}

/// An application with the index, a command without it, and a reader, on one machine.
struct Machine {
    disk: SimDisk,
    application: Store,
    command: Store,
    indexes: [Index; 2],
}

impl Machine {
    fn start(disk: SimDisk, options: &Options) -> Self {
        let options = || options.clone().disk(Arc::new(disk.another_process()));
        let index_of = |store: &Store| store.open_tree(TREE)?.open_index("i", "v1", function);
        let application = options().durability(Durability::Deferred).open(STORE).unwrap();
        let index = index_of(&application).unwrap();
        let command = options().cache_bytes(64 << 10).open(STORE).unwrap();
        let read_only = index_of(&options().read_only(true).open(STORE).unwrap()).unwrap();
        Self { disk, application, command, indexes: [index, read_only] }
    }

    fn act(&self, peer: &Store, now: Version, rng: &mut Rng) -> rangekv::Result<()> {
        let store = if rng.bool() { &self.application } else { &self.command };
        let (tree, keys) = (store.open_tree(TREE)?, some_keys(rng));
        let range = key(keys.start)..key(keys.end);
        match rng.u8(..24) {
            0..4 | 15..18 => tree.evict(range).map(drop),
            4..6 => tree.remove_range(range).map(drop),
            6..8 => tree.purge(now).map(drop),
            8..11 => store.reconcile(peer).map(drop),
            11 => store.compact(),
            12 => store.drop_tree(TREE).map(drop),
            13 => self.command.open_tree(TREE)?.drop_index("i").map(drop),
            14 => self.indexes[0].iter().next().transpose().map(drop),
            _ => write(&tree, rng),
        }
    }
}

fn run(seed: u64) {
    let (mut rng, second) = (Rng::with_seed(seed), Arc::new(AtomicU64::new(1)));
    let clock = second.clone();
    let options = Options::new()
        .lock_timeout(Duration::ZERO)
        .clock(move || UNIX_EPOCH + Duration::from_secs(clock.load(Relaxed)));
    let peer = options.clone().disk(Arc::new(SimDisk::default())).open(STORE).unwrap();
    let mut machine = Machine::start(SimDisk::default(), &options);
    (0..12).for_each(|_| write(&machine.command.open_tree(TREE).unwrap(), &mut rng).unwrap());
    for _ in 0..50 {
        let now = Version::from_micros(second.fetch_add(1, Relaxed) * 1_000_000);
        match rng.u8(..16) {
            0..2 => write(&peer.open_tree(TREE).unwrap(), &mut rng).unwrap(),
            2 => {
                let (_, moments) =
                    machine.disk.record(|| machine.act(&peer, now, &mut rng).unwrap());
                let media = rng.choice(moments).unwrap_or_else(|| machine.disk.media());
                machine =
                    Machine::start(SimDisk::holding(media.after_power_cut(&mut rng)), &options);
            }
            3 => {
                machine.disk.plan(Fault::Kill, rng.u64(..60), rng.fork());
                let acted = machine.act(&peer, now, &mut rng);
                assert!(machine.disk.heal().is_some() || acted.is_ok());
                machine = Machine::start(SimDisk::holding(machine.disk.media()), &options);
            }
            4 => {
                let copier = options.clone().disk(Arc::new(machine.disk.clone()));
                match rng.bool() {
                    true => machine.command.backup("copy").unwrap(),
                    false => assert_eq!(copier.salvage(STORE, "copy").unwrap(), []),
                }
                let disk = SimDisk::with_file(STORE, &machine.disk.contents("copy"));
                machine = Machine::start(disk, &options);
            }
            _ => machine.act(&peer, now, &mut rng).unwrap(),
        }
        let snapshot = machine.command.snapshot().unwrap();
        match rng.u8(..4) {
            0 => check(&machine.indexes[0], &snapshot, &mut rng),
            1 => check(&machine.indexes[1], &snapshot, &mut rng),
            2 => {
                write(&machine.application.open_tree(TREE).unwrap(), &mut rng).unwrap();
                check(&machine.indexes[0].at(&snapshot).unwrap(), &snapshot, &mut rng);
            }
            _ => {}
        }
    }
    assert_sound(&machine.application);
}

#[test]
fn an_index_equals_a_scan_after_writes_syncs_purges_evictions_copies_and_crashes() {
    for seed in seeds(6, 1_000) {
        println!("RANGEKV_SEED={seed}");
        run(seed);
    }
}
