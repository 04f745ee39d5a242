//! Stores to sync, a carrier of frames, and the model that results are held to.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use rangekv::{
    AnswerOptions, DiffReport, DifferenceKind, Durability, MAX_FRAME_BYTES, Options, Report,
    Result, Session, Store, SyncOptions, Version,
};

/// A tree's name and a key.
pub type Place = (Vec<u8>, Vec<u8>);
/// The version and the value, or tombstone, of each key.
pub type Contents = BTreeMap<Place, (u64, Option<Vec<u8>>)>;

/// The first byte of a frame, but for the bit that says that its message goes on.
pub const HELLO: u8 = 1;
pub const VERDICTS: u8 = 3;
pub const REQUESTED: u8 = 4;
pub const RECORDS: u8 = 5;
pub const RANGES: u8 = 6;
pub const END: u8 = 7;
pub const AGAIN: u8 = 10;
pub const RECENT: u8 = 11;
pub const ASKS: u8 = 12;
pub const PIECES: u8 = 14;
pub const PLACE: u8 = 15;

pub fn is_long_run() -> bool {
    std::env::var_os("RANGEKV_LONG").is_some()
}

/// Runs `case` for `quick` seeds, or many more in a long run, or only for `RANGEKV_SEED`.
pub fn for_each_seed(quick: u64, case: impl Fn(u64, &mut Rng)) {
    let chosen = std::env::var("RANGEKV_SEED").ok().map(|seed| seed.parse().unwrap());
    let count = if is_long_run() { quick * 50 } else { quick };
    for seed in chosen.map_or(0..count, |seed| seed..seed + 1) {
        println!("RANGEKV_SEED={seed}");
        case(seed, &mut Rng::with_seed(seed));
    }
}

pub fn quick_options() -> Options {
    Options::new().durability(Durability::Deferred)
}

pub fn at(version: u64) -> Version {
    Version::from_micros(version)
}

pub fn place(key: impl AsRef<[u8]>) -> Place {
    (Vec::new(), key.as_ref().to_vec())
}

pub fn noise(rng: &mut Rng, bytes: usize) -> Vec<u8> {
    let mut value = vec![0; bytes];
    rng.fill(&mut value);
    value
}

/// Records with 16-byte random keys and values of the given size, all of one version.
pub fn random_records(rng: &mut Rng, count: usize, value_bytes: usize) -> Contents {
    let record = |_| {
        let value = noise(rng, value_bytes);
        (place(rng.u128(..).to_be_bytes()), (1_700_000_000_000_000, Some(value)))
    };
    (0..count).map(record).collect()
}

pub fn write(store: &Store, contents: &Contents) {
    let mut txn = store.write().unwrap();
    for ((tree, key), (version, value)) in contents {
        let tree = txn.open_tree(tree).unwrap();
        match value {
            Some(value) => tree.insert_at(key, value, at(*version)).unwrap(),
            None => tree.remove_at(key, at(*version)).unwrap(),
        };
    }
    txn.commit().unwrap();
}

pub fn store_of(contents: &Contents) -> Store {
    let store = quick_options().temporary().unwrap();
    write(&store, contents);
    store
}

pub fn contents(store: &Store) -> Contents {
    let mut contents = Contents::new();
    for name in store.tree_names().unwrap().into_iter().chain([Vec::new()]) {
        for record in store.open_tree(&name).unwrap().records(..) {
            let record = record.unwrap();
            let value = record.value.map(|value| value.to_vec());
            contents
                .insert((name.clone(), record.key.to_vec()), (record.version.as_micros(), value));
        }
    }
    contents
}

/// What a diff of the two should find.
pub fn expected_differences(here: &Contents, there: &Contents) -> BTreeMap<Place, DifferenceKind> {
    let kind = |place: &Place| match (here.get(place), there.get(place)) {
        (ours, theirs) if ours == theirs => None,
        (Some(ours), Some(theirs)) if ours.1 == theirs.1 => Some(DifferenceKind::VersionOnly),
        (Some(_), Some(_)) => Some(DifferenceKind::Different),
        (Some(_), None) => Some(DifferenceKind::OnlyHere),
        (None, _) => Some(DifferenceKind::OnlyThere),
    };
    here.keys()
        .chain(there.keys())
        .filter_map(|place| Some((place.clone(), kind(place)?)))
        .collect()
}

/// Carries frames until both sides are done, or one fails. `link` sees each frame with the index
/// of its sender; it may change it, or return `false` to cut the link.
pub fn carry(
    sides: &mut [Session; 2],
    mut link: impl FnMut(usize, &mut Vec<u8>) -> bool,
) -> Result<()> {
    for sender in (0..2).cycle().take(10_000) {
        while let Some(mut frame) = sides[sender].poll_frame()? {
            assert!(frame.len() <= MAX_FRAME_BYTES);
            if !link(sender, &mut frame) {
                return Ok(());
            }
            sides[1 - sender].handle_frame(&frame)?;
        }
        if sides.iter().all(Session::is_done) {
            return Ok(());
        }
    }
    panic!("the sessions do not end");
}

pub fn sessions(here: &Store, there: &Store, options: &SyncOptions) -> [Session; 2] {
    [Session::reconcile(here, options).unwrap(), Session::answer(there, &AnswerOptions::new())]
}

/// Syncs, and checks that the two sides tell the same story.
pub fn sync(here: &Store, there: &Store, options: &SyncOptions) -> Report {
    let mut sides = sessions(here, there, options);
    carry(&mut sides, |_, _| true).unwrap();
    let [ours, theirs] = sides.map(|side| side.report());
    assert_eq!(
        (ours.sent, ours.received, ours.held_back, ours.bytes_sent),
        (theirs.received, theirs.sent, theirs.held_back, theirs.bytes_received)
    );
    ours
}

/// Diffs over `link`, and returns the report with all that the callback saw.
pub fn diff_over(
    [here, there]: [&Store; 2],
    options: &SyncOptions,
    link: impl FnMut(usize, &mut Vec<u8>) -> bool,
) -> (DiffReport, BTreeMap<Place, DifferenceKind>) {
    let seen = Arc::new(Mutex::new(BTreeMap::new()));
    let sink = seen.clone();
    let options = options.clone().on_difference(move |difference| {
        let place = (difference.tree.to_vec(), difference.key.to_vec());
        assert!(sink.lock().unwrap().insert(place, difference.kind).is_none(), "named twice");
    });
    let answerer = Session::answer(there, &AnswerOptions::new().read_only(true));
    let mut sides = [Session::diff(here, &options).unwrap(), answerer];
    carry(&mut sides, link).unwrap();
    let (report, seen) = (sides[0].diff_report(), seen.lock().unwrap().clone());
    let count = |kind| seen.values().filter(|seen| **seen == kind).count() as u64;
    use DifferenceKind::*;
    assert_eq!(
        [report.only_here, report.only_there, report.different, report.version_only],
        [OnlyHere, OnlyThere, Different, VersionOnly].map(count)
    );
    (report, seen)
}

pub fn diff(here: &Store, there: &Store, options: &SyncOptions) -> DiffReport {
    diff_over([here, there], options, |_, _| true).0
}

/// The bytes of a sync, both ways.
pub fn traffic(report: &Report) -> u64 {
    report.bytes_sent + report.bytes_received
}

/// Two stores' worth of records in three trees, which differ in every way, with versions up to 100.
pub fn drifted(rng: &mut Rng) -> [Contents; 2] {
    let (mut sides, keys) = ([Contents::new(), Contents::new()], [5, 300, 3000][rng.usize(..3)]);
    let (differ_in_100, missing) = ([2, 30, 100][rng.usize(..3)], rng.usize(..6));
    let record = |rng: &mut Rng| {
        let value = vec![rng.u8(..3); [0, 3, 400][rng.usize(..3)]];
        (rng.u64(1..100), (rng.u8(..5) > 0).then_some(value))
    };
    for _ in 0..keys {
        let tree = ["", "a", "bb"][rng.usize(..3)];
        let place = (tree.into(), rng.u16(..).to_be_bytes().to_vec());
        let (shared, differs) = (record(rng), rng.u8(..100) < differ_in_100);
        for (index, side) in sides.iter_mut().enumerate() {
            match if differs { rng.u8(..3) } else { 0 } {
                _ if index == missing && tree == "a" => None,
                0 => side.insert(place.clone(), shared.clone()),
                1 => side.insert(place.clone(), record(rng)),
                _ => None,
            };
        }
    }
    sides
}

/// Options that search in some way or other, in either protocol.
pub fn any_search(seed: u64, rng: &mut Rng) -> SyncOptions {
    (SyncOptions::new().seed(seed).offer_protocol_2(rng.bool()).metered(rng.bool()))
        .branching([2, 16, 256][rng.usize(..3)])
        .threshold([1, 8, 96][rng.usize(..3)])
}

/// Syncs over a link that is cut after `limit` bytes. Gives how many it has carried, and whether
/// that was all.
pub fn sync_until_cut(
    here: &Store,
    there: &Store,
    options: &SyncOptions,
    limit: usize,
) -> (usize, bool) {
    let (mut sides, mut carried) = (sessions(here, there, options), 0);
    let link = |_, frame: &mut Vec<u8>| {
        carried += frame.len();
        carried < limit
    };
    carry(&mut sides, link).unwrap();
    (carried, sides[0].is_done())
}

/// The two ends of a link on loopback, of which the first reads no more than `bytes`.
pub fn link_cut_after(bytes: u64) -> (impl Read + Write, TcpStream) {
    struct Cut(io::Take<TcpStream>);
    impl Read for Cut {
        fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
            self.0.read(bytes)
        }
    }
    impl Write for Cut {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.0.get_mut().write(bytes)
        }
        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let near = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    (Cut(near.take(bytes)), listener.accept().unwrap().0)
}
