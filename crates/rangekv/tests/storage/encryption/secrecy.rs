//! Nothing that an encrypted store holds is ever given to the disk in the clear.

use std::collections::BTreeSet;
use std::sync::Arc;

use rangekv::{Cancel, Durability, Options, RestoreOptions, Scheme, Store, SyncOptions};

use crate::decrypter::{data_key, plain_contents};
use crate::pages::{find, page_with, span};
use crate::sim::{SimDisk, encryption_key};
use crate::support::{STORE, assert_sound, purge};

const LABEL_SECRET: &str = "planted/label secret";

/// Each takes another way to the disk.
const PLANTED: [&str; 15] = [
    "planted/key",
    "planted/value",
    "planted/tree",
    "planted/local",
    "planted/merge",
    "planted/index",
    "planted/entry",
    "planted/logged",
    "planted/deferred",
    "planted/spilled",
    "planted/large",
    "planted/half",
    "planted/synced",
    "planted/bound",
    "bookmarks",
];

fn planted(kind: &str, number: u32) -> String {
    format!("planted/{kind}/{number:08}")
}

/// Every way in which a store writes to a file. Returns what else must not be seen.
fn live_a_life(disk: &SimDisk) -> Vec<Vec<u8>> {
    let scheme = Scheme::xor().with_secret(LABEL_SECRET).unwrap();
    let merging = |options: Options| {
        options.scheme(scheme.clone()).merge("merged", "planted/merge", |_, a, b| a.max(b).to_vec())
    };
    let options = merging(disk.options()).cache_bytes(64 << 10);
    let (store, peer) =
        (options.open(STORE).unwrap(), merging(Options::new()).temporary().unwrap());
    let tree = store.open_tree("planted/tree").unwrap();
    for commits in [false, true] {
        let mut txn = tree.write().unwrap();
        let kind = if commits { "value" } else { "spilled" };
        (0..3_000).for_each(|it| {
            txn.insert(planted("key", it * 7 % 3_000), planted(kind, it).repeat(9)).unwrap()
        });
        commits.then(|| txn.commit().unwrap());
    }
    (0..300).for_each(|it| tree.insert(planted("key", it * 9), planted("logged", it)).unwrap());
    let deferred = options.clone().durability(Durability::Deferred).open(STORE).unwrap();
    (0..50).for_each(|it| deferred.insert(planted("key", it), planted("deferred", it)).unwrap());
    store.insert("large", planted("large", 0).repeat(9_000)).unwrap();
    let local = store.open_local_tree("planted/local").unwrap();
    local.insert("a", "b").unwrap();
    local.open_index("planted/index", "v1", |_, _| [b"planted/entry".to_vec()]).unwrap();
    store.backup("backup.rkv").unwrap();
    peer.insert("small", planted("synced", 0)).unwrap();
    store.reconcile(&peer).unwrap();
    receive_half_a_value(&store, &peer);
    store.reconcile(&peer).unwrap();
    store.insert("planted/bound", "").and(store.evict("planted/bound"..="planted/bound")).unwrap();
    store.remove("large").unwrap();
    purge(&store);
    store.restore(&options.open("backup.rkv").unwrap(), &RestoreOptions::new()).unwrap();
    drop(deferred);
    store.compact().unwrap();

    let file = plain_contents(disk);
    disk.overwrite(
        STORE,
        span(page_with(&file, planted("value", 1_500).as_bytes())).start,
        &[0; 512],
    );
    options.salvage(STORE, "salvaged.rkv").unwrap();
    store.repair([&peer], &SyncOptions::new()).unwrap();
    assert_sound(&store);
    let mut secrets =
        vec![blake3::derive_key("rangekv 1 record hash key", LABEL_SECRET.as_bytes()).to_vec()];
    if let Some(data_key) = data_key(&disk.contents(STORE), 0, 1) {
        store.rekey(&encryption_key(2)).unwrap();
        secrets.extend([&data_key[..32], &data_key[32..], &[1; 32], &[2; 32]].map(<[u8]>::to_vec));
    }
    secrets
}

fn receive_half_a_value(store: &Store, peer: &Store) {
    let value: String = (0..400_000).map(|number| planted("half", number)).collect();
    peer.insert("half", value).unwrap();
    let (cancel, here) = (Cancel::new(), Arc::new(store.clone()));
    let stop = cancel.clone();
    let options = SyncOptions::new().cancel(cancel).on_progress(move |_| {
        (here.leftover_bytes().unwrap() > 0).then(|| stop.cancel());
    });
    store.reconcile_with(peer, &options).unwrap_err();
    assert!(store.leftover_bytes().unwrap() > 0);
    peer.evict("half"..="half").unwrap();
}

/// What of all that is planted the disk gets to see, and how much there is.
fn seen_by(disk: &SimDisk) -> (BTreeSet<String>, usize) {
    let mut secrets = Vec::new();
    let given = disk.overhear(|| secrets = live_a_life(disk));
    secrets.extend(PLANTED.map(Vec::from));
    let seen = secrets.iter().filter(|secret| memchr::memmem::find(&given, secret).is_some());
    assert!(find(&given, LABEL_SECRET.as_bytes()).is_none());
    (seen.map(|secret| secret.escape_ascii().to_string()).collect(), secrets.len())
}

#[test]
fn the_disk_is_given_nothing_that_was_planted() {
    let (seen, all) = seen_by(&SimDisk::default());
    assert_eq!(seen.len(), all, "a plain store shows only {seen:?}");
    assert_eq!(seen_by(&SimDisk::default().encrypted()).0, BTreeSet::new());
}

/// This also finds what no one thought to plant: plain bytes repeat, and ciphertext does not.
#[test]
fn no_two_blocks_of_a_file_are_alike_outside_its_headers() {
    let disk = SimDisk::default().encrypted();
    live_a_life(&disk);
    for name in [STORE, "backup.rkv", "salvaged.rkv"] {
        let mut file = disk.contents(name);
        file[15_872..16_384].fill(0);
        let mut blocks: Vec<_> =
            file[512..].chunks(16).filter(|block| **block != [0; 16]).collect();
        blocks.sort_unstable();
        assert!(
            blocks.len() > 10_000 && blocks.windows(2).all(|pair| pair[0] != pair[1]),
            "{name}"
        );
    }
}
