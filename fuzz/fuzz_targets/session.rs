//! Feeds arbitrary frames to either side of a sync between stores. The seeds are what an honest peer
//! says in each setting. Whatever is said, the store stays sound, and nothing outside the sync's
//! range or direction changes.

#![no_main]

use std::sync::LazyLock;

use libfuzzer_sys::fuzz_target;
use rangekv::{
    AnswerOptions, Direction, Late, Rejected, Session, Store, SyncOptions, SyncRange, Version,
};
use rangekv_fuzz::sim::{Media, SimDisk};
use rangekv_fuzz::transcript::{self, field};
use rangekv_fuzz::{NOW_MICROS, STORE, options, write_seeds};

/// The setting's first bits, of which bit 0 says whether the store initiates. The next two ask for
/// protocol 2, and make a push hand over. The two after those ask for protocol 3 with one range,
/// with several, or with what is granted. The last two give the answerer a check, and make the sync
/// atomic or have it revert.
const SETTING_BITS: u32 = 7;

/// The answerer's store and the initiator's.
static SAMPLES: LazyLock<[Media; 2]> = LazyLock::new(|| [0, 1].map(sample));

fn open(disk: &SimDisk) -> Store {
    options(disk)
        .merge("merged", "max", |_, one, other| one.max(other).to_vec())
        .open(STORE)
        .unwrap()
}

/// The two sides differ in every way that a record can, and in their horizons.
fn sample(side: u8) -> Media {
    let disk = SimDisk::default();
    let store = open(&disk);
    let at = Version::from_micros;
    let mut txn = store.write().unwrap();
    for number in 0..100u8 {
        let key = [b'a' + number / 25, number];
        match (number % 25, side) {
            (0, 0) | (1, 1) => false,
            (2, _) => txn.insert_at(key, [side], at(500)).unwrap(),
            (3, 0) | (4, 1) => txn.remove_at(key, at(600)).unwrap(),
            (5, 0) => txn.insert_at(key, [0], at(600)).unwrap(),
            _ => txn.insert_at(key, [0], at(500)).unwrap(),
        };
    }
    txn.insert_at([b'b', 200 + side], "late", at(1)).unwrap();
    txn.insert_at([b'b', 210 + side], "future", at(2 * NOW_MICROS)).unwrap();
    txn.insert_at("big", vec![0; 1_500], at(500 + u64::from(side))).unwrap();
    txn.open_tree("merged").unwrap().insert("b", [side]).unwrap();
    txn.open_tree([b't', side]).unwrap().insert("b", "only here").unwrap();
    let mut documents = txn.open_documents("documents").unwrap();
    documents.insert_json("b", format!(r#"{{"a":{{"b":[{side}],"side{side}":null}}}}"#)).unwrap();
    documents.patch_json([b'b', side], r#"{"gone":null,"c":"text"}"#).unwrap();
    txn.insert([b'b', 220 + side], "refused").unwrap();
    txn.commit().unwrap();
    store.purge(at(100 * u64::from(side))).unwrap();
    // Tables that are too long for a greeting.
    let tree = store.open_tree("ranges").unwrap();
    for number in 0..40 {
        tree.remove_at([b'b', number, side], at(10)).unwrap();
        tree.insert_at([b'b', 100 + number, side], "", at(10)).unwrap();
        tree.evict(vec![b'b', 100 + number]..=vec![b'b', 100 + number, side]).unwrap();
    }
    tree.purge(at(20 + u64::from(side))).unwrap();
    disk.media()
}

struct Side {
    store: Store,
    session: Session,
    may_write: bool,
    /// Whether this side has asked for the keys that start with "b" alone.
    is_scoped: bool,
}

fn has_check(setting: u16) -> bool {
    field(setting, SETTING_BITS + 4, 2) != 0
}

fn side(setting: u16) -> Side {
    let initiates = field(setting, 0, 1) == 1;
    let store = open(&SimDisk::holding(SAMPLES[usize::from(initiates)].clone()));
    let direction = [Some(Direction::Both), Some(Direction::Pull), Some(Direction::Push), None]
        [field(setting, 1, 2)];
    let (is_scoped, metered) = (field(setting, 3, 1) == 1, field(setting, 4, 1) == 1);
    if !initiates {
        let read_only = matches!(direction, Some(Direction::Pull) | None);
        let mut options = AnswerOptions::new().read_only(read_only).threshold(8);
        if has_check(setting) {
            options = options
                .check(|it| if it.value == Some(b"refused") { Err("no".into()) } else { Ok(()) });
        }
        let session = Session::answer(&store, &options);
        return Side { store, session, may_write: !read_only, is_scoped: false };
    }
    let late = [Late::Hold, Late::Keep, Late::Drop][field(setting, 5, 2) % 3];
    let options = SyncOptions::new().seed(0).threshold(8).metered(metered).prefix(if is_scoped {
        "b"
    } else {
        ""
    });
    let options = options.offer_protocol_2(field(setting, SETTING_BITS, 1) == 1);
    let options = match field(setting, SETTING_BITS + 2, 2) {
        0 => options,
        1 => options.offer_protocol(3),
        2 => options.ranges([SyncRange::new("b"..="b\x10"), SyncRange::new("b\x20".."c")]),
        _ => options.granted(true),
    };
    let evicts = direction == Some(Direction::Push) && field(setting, SETTING_BITS + 1, 1) == 1;
    let options = if evicts { options.evict(true).trees([""]) } else { options };
    let is_atomic = field(setting, SETTING_BITS + 4, 1) == 1 && late == Late::Hold;
    let reverts = field(setting, SETTING_BITS + 5, 1) == 1 && direction == Some(Direction::Both);
    let options = options.atomic(is_atomic).compress(!has_check(setting));
    let options = options.rejected(if reverts { Rejected::Revert } else { Rejected::Hold });
    let session = match direction {
        Some(direction) => Session::reconcile(&store, &options.direction(direction).late(late)),
        None => Session::diff(&store, &options),
    };
    let may_write = direction
        .is_some_and(|direction| direction != Direction::Push || late != Late::Hold || evicts);
    Side { session: session.unwrap(), store, may_write, is_scoped }
}

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    let settings = (0..3 << (SETTING_BITS - 2)).step_by(2);
    let settings = settings.flat_map(|low: u16| {
        [0, 1, 3, 4, 6, 8, 12, 20, 22, 36, 52].map(|high| low | high << SETTING_BITS)
    });
    settings.flat_map(|setting| {
        let mut sessions = [side(setting).session, side(setting + 1).session];
        let mut heard = [Vec::new(), Vec::new()];
        'talk: for speaker in [1, 0].into_iter().cycle().take(40) {
            while let Ok(Some(frame)) = sessions[speaker].poll_frame() {
                let result = sessions[1 - speaker].handle_frame(&frame);
                heard[1 - speaker].push(frame);
                if result.is_err() {
                    break 'talk;
                }
            }
        }
        [0, 1].map(|side| transcript::encode(setting + side, &heard[usize::from(side)]))
    })
}

fuzz_target!(init: write_seeds("session", seeds()), |input: &[u8]| {
    let Some((setting, frames)) = transcript::decode(input) else { return };
    let Side { store, mut session, may_write, is_scoped } = side(setting);
    let before = store.snapshot().unwrap();
    if let Err(error) = transcript::listen(&mut session, frames) {
        assert!(!error.to_string().contains(char::is_control), "the peer's text is not escaped");
        session.farewell(&error);
    }
    drop(session);

    let after = store.snapshot().unwrap();
    for name in after.tree_names().unwrap() {
        let rows = after.coverage(&name).unwrap();
        assert!(rows.iter().all(|row| row.horizon <= Some(Version::from_micros(NOW_MICROS))));
        let [before, after] = [&before, &after].map(|snapshot| snapshot.open_tree(&name).unwrap());
        assert!(may_write || before.fingerprint(..).unwrap() == after.fingerprint(..).unwrap());
        assert!(!is_scoped || before.fingerprint(.."b").unwrap() == after.fingerprint(.."b").unwrap());
        assert!(!is_scoped || before.fingerprint("c"..).unwrap() == after.fingerprint("c"..).unwrap());
    }
    assert!(after.open_tree("documents").unwrap().iter().all(|document| document.is_ok()));
    if has_check(setting) && field(setting, 0, 1) == 0 {
        let mut refused = after.iter().map(Result::unwrap).filter(|(_, value)| **value == *b"refused");
        assert!(refused.all(|(key, _)| *key == [b'b', 220]), "it went round the check");
    }
    let damage = store.verify().unwrap();
    assert!(damage.is_empty(), "{damage:?}");
});
