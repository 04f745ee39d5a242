//! Feeds arbitrary frames to either side of a link that has gone live, while time passes and the
//! application writes. The seeds are what an honest peer says. Whatever is said, the store stays
//! sound, nothing outside the link's range or direction changes, and the side never spins.

#![no_main]

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use libfuzzer_sys::fuzz_target;
use rangekv::{
    AnswerOptions, Direction, Late, LiveSession, MAX_FRAME_BYTES, Rights, Store, SyncOptions,
    SyncRange, Version,
};
use rangekv_fuzz::sim::{Media, SimDisk};
use rangekv_fuzz::transcript::{self, field};
use rangekv_fuzz::{NOW_MICROS, STORE, options, write_seeds};

/// Frames that no peer sends. They stand for the application's write, and for time passing.
const WRITE: [u8; 1] = [0xf0];
const WAIT: [u8; 1] = [0xf1];
const READY: u8 = 16;

static SAMPLE: LazyLock<Media> = LazyLock::new(|| {
    let disk = SimDisk::default();
    let store = open(&disk);
    for key in ["a", "b1", "b2", "c"] {
        store.insert_at(key, "first", Version::from_micros(500)).unwrap();
    }
    store.purge(Version::from_micros(100)).unwrap();
    disk.media()
});

fn open(disk: &SimDisk) -> Store {
    let options = options(disk).merge("merged", "max", |_, one, other| one.max(other).to_vec());
    options.open(STORE).unwrap()
}

struct Side {
    store: Store,
    session: LiveSession,
    may_write: bool,
    now: Instant,
}

impl Side {
    /// Bit 0 of the setting says whether it follows. Its range is the keys that start with "b", or with
    /// bit 5 what it is granted of some of them.
    fn new(setting: u16) -> Self {
        let store = open(&SimDisk::holding(SAMPLE.clone()));
        let direction =
            [Direction::Both, Direction::Pull, Direction::Push][field(setting, 1, 2) % 3];
        let late = [Late::Hold, Late::Keep, Late::Drop][field(setting, 3, 2) % 3];
        let (session, may_write) = if field(setting, 0, 1) == 1 {
            let mut options =
                SyncOptions::new().seed(0).prefix("b").direction(direction).late(late);
            if field(setting, 5, 1) == 1 {
                let pulled = SyncRange::prefix("b1").direction(Direction::Pull);
                let rest = SyncRange::new("b2".."c");
                options = options
                    .ranges(
                        [pulled, rest].into_iter().skip(usize::from(direction == Direction::Push)),
                    )
                    .granted(true);
            }
            (
                LiveSession::follow(&store, &options).unwrap(),
                direction != Direction::Push || late != Late::Hold,
            )
        } else {
            let may_write = direction != Direction::Pull;
            let rights = Rights::new().read_every_tree("b").write_every_tree("b");
            let options = AnswerOptions::new().read_only(!may_write).rights(rights);
            (LiveSession::answer(&store, &options), may_write)
        };
        Self { store, session, may_write, now: Instant::now() }
    }

    /// Takes one item of a transcript, and gives what it then has to say.
    fn take(&mut self, frame: &[u8]) -> rangekv::Result<Vec<Vec<u8>>> {
        if frame == WRITE {
            self.store.open_tree("own")?.insert("b", "written")?;
            self.session.checkpoint().ok();
        } else if frame == WAIT {
            self.now += Duration::from_secs(31);
        } else {
            self.session.handle_frame(frame)?;
        }
        self.speak()
    }

    fn speak(&mut self) -> rangekv::Result<Vec<Vec<u8>>> {
        let mut said = Vec::new();
        while let Some(frame) = self.session.poll_frame(self.now)? {
            assert!(frame.len() <= MAX_FRAME_BYTES && said.len() < 1000);
            said.push(frame);
        }
        assert!(self.session.poll_at().is_none_or(|at| at > self.now));
        Ok(said)
    }
}

/// What the side of this setting hears from an honest peer, which makes `writes`.
fn honest(setting: u16, writes: &[(&str, &str, u64)]) -> Vec<Vec<u8>> {
    let (mut side, mut peer, mut heard) = (Side::new(setting), Side::new(setting ^ 1), Vec::new());
    let mut talk = |side: &mut Side, peer: &mut Side, own: Option<[u8; 1]>| {
        heard.extend(own.map(Vec::from));
        let mut said = own.map_or(Vec::new(), |own| side.take(&own).unwrap());
        said.extend(side.speak().unwrap());
        for _ in 0..20 {
            let mut replies: Vec<_> =
                said.drain(..).flat_map(|it| peer.take(&it).unwrap()).collect();
            replies.extend(peer.speak().unwrap());
            said.extend(replies.iter().flat_map(|frame| side.take(frame).unwrap()));
            heard.extend(replies);
        }
    };
    talk(&mut side, &mut peer, None);
    for (round, &(tree, key, micros)) in writes.iter().enumerate() {
        let (tree, version) = (peer.store.open_tree(tree).unwrap(), Version::from_micros(micros));
        tree.insert_at(key, "second", version).and(tree.remove_at("b2", version)).unwrap();
        if field(setting, 5, 1) == 1 && round < 2 {
            // In protocol 3 these go by streams, the second time as deltas.
            let numbers = (round..16_000).flat_map(|it| it.to_string().into_bytes());
            for bytes in [2500, 60_000] {
                let value = Vec::from_iter(numbers.clone().take(bytes));
                peer.store.insert(format!("b3 {bytes}"), value).unwrap();
            }
        }
        peer.now += Duration::from_secs(31 * (round as u64 % 2));
        talk(&mut side, &mut peer, Some([WRITE, WAIT][round % 2]));
    }
    heard
}

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    let writes =
        [("", "b1", 600), ("merged", "b", 0), ("", "b late", 1), ("t", "b", 2 * NOW_MICROS)];
    (0..24).chain(32..56).map(move |setting| {
        let heard = honest(setting, &writes);
        assert!(heard.iter().any(|frame| frame[0] == READY));
        transcript::encode(setting, &heard)
    })
}

fuzz_target!(init: write_seeds("live", seeds()), |input: &[u8]| {
    let Some((setting, mut frames)) = transcript::decode(input) else { return };
    let mut side = Side::new(setting);
    let before = side.store.snapshot().unwrap();
    let outcome = side.speak().and_then(|_| frames.try_for_each(|frame| side.take(frame).map(drop)));
    if let Err(error) = outcome {
        assert!(!error.to_string().contains(char::is_control), "the peer's text is not escaped");
        side.session.farewell(&error);
    }
    let Side { store, session, may_write, .. } = side;
    drop(session);

    let after = store.snapshot().unwrap();
    for name in after.tree_names().unwrap() {
        let [before, after] = [&before, &after].map(|snapshot| snapshot.open_tree(&name).unwrap());
        let is_same = before.fingerprint(..).unwrap() == after.fingerprint(..).unwrap();
        assert!(is_same || may_write || name == b"own");
        assert!(before.fingerprint(.."b").unwrap() == after.fingerprint(.."b").unwrap());
        assert!(before.fingerprint("c"..).unwrap() == after.fingerprint("c"..).unwrap());
        // A follower's own choice of range makes its horizon weak everywhere else.
        let is_weakened = field(setting, 0, 1) == 1 && after.horizon().is_none();
        assert!(before.horizon() == after.horizon() || is_weakened);
    }
    let damage = store.verify().unwrap();
    assert!(damage.is_empty(), "{damage:?}");
});
