//! Two hubs that are equal within a client's grants, and differ in every way outside them. If they
//! answer alike whatever the client says, nothing outside has leaked. The fuzzer uses this too.

use std::time::{Duration, UNIX_EPOCH};

use rangekv::{
    AnswerOptions, Direction, Late, Options, Rights, Session, Store, SyncOptions, SyncRange,
    Version,
};

const PLACE: u8 = 15;
const TREES: [&str; 5] = ["", "config", "readings", "hidden 0", "hidden 1"];

/// Makes an empty store with the given options.
pub type NewStore<'a> = &'a dyn Fn(Options) -> Store;

fn rights() -> Rights {
    Rights::new().read("config", "").read("", "m").write("", "m").write("readings", "m")
}

/// `side` 0 and 1 are the hubs, and 2 is the client.
fn store(new: NewStore<'_>, side: u8) -> Store {
    let now = || UNIX_EPOCH + Duration::from_secs(1_700_000_000);
    let store = new(Options::new().cache_bytes(256 << 10).clock(now));
    let (at, is_client) = (Version::from_micros, side == 2);
    let mut txn = store.write().unwrap();
    for name in TREES.into_iter().filter(|name| *name != TREES[3 + usize::from(side % 2)]) {
        let tree = txn.open_tree(name).unwrap();
        for (first, number) in b"lmn".iter().flat_map(|&first| (0..12).map(move |it| (first, it))) {
            let is_granted = name == "config" || (first == b'm' && !name.starts_with("hidden"));
            let way = if is_granted { u8::from(is_client) } else { side + 2 };
            match (number + way) % (4 + way) {
                0 => false,
                1 => tree.remove_at([first, number], at(600 + u64::from(way))).unwrap(),
                2 => tree.insert_at([first, number], [way], at(1)).unwrap(),
                _ => tree.insert_at([first, number], [way; 9], at(500)).unwrap(),
            };
        }
    }
    txn.commit().unwrap();
    // Each hub has purged and evicted other keys next to the grants, and so has other bounds there.
    let (beside, pruned) = (store.open_tree("").unwrap(), Options::new().temporary().unwrap());
    if !is_client {
        pruned.remove_at([b'l', 100 + side], at(1)).unwrap();
        pruned.purge(at(3 + u64::from(side))).unwrap();
        store.reconcile_with(&pruned, &SyncOptions::new().trees([""]).prefix("l")).unwrap();
        beside.assume_whole(..).unwrap();
        beside.evict([b'n', side]..[b'n', 6]).unwrap();
    }
    // The client's horizons are past the hubs' oldest records and their tombstones.
    let purged = if is_client { &TREES[..] } else { &TREES[4 - usize::from(side)..][..1] };
    for name in purged {
        store.open_tree(name).unwrap().purge(at(if is_client { 700 } else { 5 })).unwrap();
    }
    store
}

fn answer(hub: &Store, rights: Option<Rights>) -> Session {
    let options = AnswerOptions::new().threshold(4);
    Session::answer(hub, &rights.into_iter().fold(options, AnswerOptions::rights))
}

/// What a client says in each kind of sync to a hub that allows it everything. Then the same again,
/// but behind a hello that keeps to its grants.
pub fn scripts(new: NewStore<'_>) -> Vec<Vec<Vec<u8>>> {
    let plain = SyncOptions::new().seed(1).threshold(4).late(Late::Drop).offer_protocol_2(true);
    let scopes = [
        plain.clone().trees([""]).prefix("m"),
        plain.clone().trees(["readings"]).prefix("m"),
        plain.clone().trees(["config"]),
        plain.clone().trees([""]),
        plain.clone().prefix("m"),
        plain,
    ];
    let mut scripts = Vec::new();
    for direction in [Some(Direction::Both), Some(Direction::Pull), Some(Direction::Push), None] {
        let honest = scopes.each_ref().map(|options| record(new, options, direction));
        for (granted, wider) in (0..3).flat_map(|granted| (3..6).map(move |it| (granted, it))) {
            scripts.push([&honest[granted][..1], &honest[wider][1..]].concat());
        }
        scripts.extend(honest);
        let granted = SyncOptions::new().seed(1).threshold(4).late(Late::Drop).granted(true);
        let listed = |prefix| {
            let config = SyncRange::new(..).trees(["config"]).direction(Direction::Pull);
            granted.clone().granted(false).ranges([SyncRange::prefix(prefix).trees([""]), config])
        };
        let newest =
            [listed("m"), listed(""), scopes[0].clone().offer_protocol(3), granted.clone()];
        let newest = newest.each_ref().map(|options| record(new, options, direction));
        scripts.push([&newest[0][..1], &newest[1][1..]].concat());
        scripts.extend(newest);
    }
    scripts
}

fn record(new: NewStore<'_>, options: &SyncOptions, direction: Option<Direction>) -> Vec<Vec<u8>> {
    let (client, mut hub, mut said) = (store(new, 2), answer(&store(new, 0), None), Vec::new());
    let mut client = match direction {
        Some(direction) => Session::reconcile(&client, &options.clone().direction(direction)),
        None => Session::diff(&client, options),
    }
    .unwrap();
    while !client.is_done() {
        while let Some(frame) = client.poll_frame().unwrap() {
            hub.handle_frame(&frame).unwrap();
            said.push(frame);
        }
        while let Some(frame) = hub.poll_frame().unwrap() {
            client.handle_frame(&frame).unwrap();
        }
    }
    said
}

/// All that the client may not write.
fn protected(hub: &Store) -> String {
    let (mut names, mut seen) = (hub.tree_names().unwrap(), String::new());
    names.push(Vec::new());
    for name in names {
        let tree = hub.open_tree(&name).unwrap();
        let parts = match &name[..] {
            b"" | b"readings" => [tree.fingerprint(.."m"), tree.fingerprint("n"..)],
            _ => [tree.fingerprint(..), tree.fingerprint(..)],
        };
        let rows = hub.snapshot().unwrap().coverage(&name).unwrap();
        let horizon = [&b""[..], b"l", b"l\xff", b"m", b"n", b"z"].map(|key| {
            let is_writable = key == b"m" && matches!(&name[..], b"" | b"readings");
            let row = rows.iter().rfind(|row| *row.from <= *key).filter(|_| !is_writable);
            row.map(|row| (row.horizon, row.firm, row.weak, row.fill))
        });
        seen += &format!("{name:?} {:?} {horizon:?}\n", parts.map(Result::unwrap));
    }
    seen
}

/// Says `script` to both hubs, and gives whether it made a whole sync.
pub fn check(new: NewStore<'_>, script: &[Vec<u8>]) -> bool {
    let [one, other] = [0, 1].map(|side| {
        let hub = store(new, side);
        let (before, mut session, mut replies) =
            (protected(&hub), answer(&hub, Some(rights())), Vec::new());
        let talked = script.iter().try_for_each(|frame| {
            session.handle_frame(frame)?;
            while let Some(reply) = session.poll_frame()? {
                // A place is sealed with a key that each file draws for itself.
                replies.push(if reply[0] == PLACE { vec![PLACE; reply.len()] } else { reply });
            }
            Ok(())
        });
        replies.extend(talked.err().and_then(|error| session.farewell(&error)));
        let is_done = session.is_done();
        drop(session);
        assert_eq!(protected(&hub), before, "something outside the grants has changed");
        (replies, is_done)
    });
    // Without the flag for a seed, which follows the hello's kind, version and three codes, each
    // hub splits ranges at random. A question for grants has none.
    let hello = script.iter().find(|frame| frame.first() == Some(&1) && frame.get(6) != Some(&5));
    let is_seeded = hello.and_then(|hello| hello.get(8)).is_none_or(|flags| flags & 2 != 0);
    assert!(!is_seeded || one == other, "the replies depend on what is outside the grants");
    one.1
}
