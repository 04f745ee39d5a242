//! Every later release understands the recorded frames of each protocol, and answers them with the
//! recorded bytes.
//!
//! Split points are a side's own choice, so only a side that never splits is replayed; the other
//! speaks from the recording. The choices that stay pinned are the nonce that a seed gives, the size
//! of a sketch, and that a contested value of 1,000 bytes is offered.
//!
//! `RANGEKV_WRITE_FIXTURES=1` writes any transcript that is missing. Never replace one that a
//! release has written: add a new one beside it.

use std::fs;
use std::path::PathBuf;

use rangekv::{
    AnswerOptions, Direction, Error, Rights, Scheme, Session, Store, SyncError, SyncOptions,
};
use rangekv_reconcile::{PartKind, parts};

use crate::support::*;

/// What starts a line of the initiator, and of the answerer. The frame follows in hexadecimal.
const MARKS: [&str; 2] = ["> ", "< "];
/// The most records that a side can be told to list without splitting.
const LISTED: usize = 256;

/// Each frame, with the index of its sender.
type Transcript = Vec<(usize, Vec<u8>)>;

#[derive(Clone, Copy, PartialEq)]
enum Job {
    Sync,
    Diff,
    /// A metered diff of so many records that the answerer splits, and the initiator sketches.
    Sketch,
    /// A push in protocol 2, by a side that has purged past the other's records.
    Push,
    /// The same by a client that may only write, and so is told of no stranded record.
    BlindPush,
    /// The diff with which a mirror starts. It lists no horizon, though its store has one.
    MirrorCount,
    /// What the source of a mirror sees next. This one has evicted records, and says so.
    Pull,
    HandOver,
    /// A hand-over with no seed, which asks to be told which of its records lose.
    Losers,
    /// A sync by a client that may only write.
    Denied,
}

struct Case {
    scheme: Scheme,
    job: Job,
    protocol: u8,
}

impl Case {
    fn xor(job: Job, protocol: u8) -> Self {
        Self { scheme: Scheme::xor(), job, protocol }
    }

    fn contents(&self) -> [Contents; 2] {
        let shared = if self.job == Job::Sketch { 1200 } else { 12 };
        let record = |n: u64| (place(format!("key/{n:04}")), (100 + n, Some(vec![n as u8])));
        let mut sides: [Contents; 2] = [(); 2].map(|()| (0..shared).map(record).collect());
        for (side, tree, key, version, value) in [
            (0, "", "key/0001", 5000, Some(vec![1; 1000])),
            (1, "", "key/0002", 5001, Some(vec![2; 1000])),
            (0, "", "key/0003", 5002, None),
            (1, "", "key/0004", 5003, Some(vec![4])),
            (1, "", "key/0600", 5004, None),
            (0, "users", "ada", 5005, Some(b"here".to_vec())),
            (1, "users", "bob", 5006, Some(b"there".to_vec())),
        ] {
            sides[side].insert((tree.into(), key.into()), (version, value));
        }
        sides
    }

    fn start(&self) -> ([Store; 2], [Session; 2]) {
        let stores = self.contents().map(|contents| {
            let store = quick_options().scheme(self.scheme.clone()).temporary().unwrap();
            write(&store, &contents);
            store
        });
        stores[1].open_tree("users").unwrap().purge(at(50)).unwrap();
        if matches!(self.job, Job::Push | Job::BlindPush | Job::MirrorCount) {
            stores[0].open_tree("users").unwrap().purge(at(6000)).unwrap();
        }
        if self.job == Job::Pull {
            let tree = stores[1].open_tree("evicted").unwrap();
            tree.insert_at("key", "value", at(1)).unwrap();
            tree.evict(..).unwrap();
        }
        let mut options = SyncOptions::new().seed(1).threshold(LISTED);
        if self.protocol == 2 {
            options = options.offer_protocol_2(true);
        }
        let push = options.clone().direction(Direction::Push);
        let initiator = match self.job {
            Job::Sync | Job::Denied => Session::reconcile(&stores[0], &options),
            Job::Diff => Session::diff(&stores[0], &options),
            Job::Sketch => Session::diff(&stores[0], &options.metered(true)),
            Job::Push | Job::BlindPush => Session::reconcile(&stores[0], &push),
            Job::MirrorCount => Session::diff(&stores[0], &options.direction(Direction::Mirror)),
            Job::Pull => Session::reconcile(&stores[0], &options.direction(Direction::Pull)),
            Job::HandOver => Session::reconcile(&stores[0], &push.evict(true)),
            Job::Losers => Session::reconcile(
                &stores[0],
                &SyncOptions::new().direction(Direction::Push).evict(true).offer_protocol(2),
            ),
        };
        let mut answer =
            AnswerOptions::new().threshold(if self.job == Job::Sketch { 24 } else { LISTED });
        if matches!(self.job, Job::BlindPush | Job::Denied) {
            answer = answer.rights(Rights::new().write_every_tree(""));
        }
        let sessions = [initiator.unwrap(), Session::answer(&stores[1], &answer)];
        (stores, sessions)
    }

    fn record(&self) -> String {
        let mut text = String::new();
        let mut link = |sender: usize, frame: &mut Vec<u8>| {
            text += MARKS[sender];
            text.extend(frame.iter().map(|byte| format!("{byte:02x}")));
            text.push('\n');
            true
        };
        let (_stores, mut sessions) = self.start();
        if let Err(error) = carry(&mut sessions, &mut link) {
            assert!(self.job == Job::Denied, "{error}");
            link(1, &mut sessions[1].farewell(&error).unwrap());
        }
        text
    }

    fn transcript(&self, name: &str) -> Transcript {
        let file = format!("protocol-{}-{name}.txt", self.protocol);
        let path: PathBuf =
            [env!("CARGO_MANIFEST_DIR"), "tests/sync/fixtures", &file].iter().collect();
        if std::env::var_os("RANGEKV_WRITE_FIXTURES").is_some() && !path.exists() {
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(&path, self.record()).unwrap();
        }
        let frame = |line: &str| {
            let sender = MARKS.iter().position(|mark| line.starts_with(mark)).unwrap();
            let byte = |start| u8::from_str_radix(&line[start..start + 2], 16).unwrap();
            (sender, (2..line.len()).step_by(2).map(byte).collect())
        };
        fs::read_to_string(path).unwrap().lines().map(frame).collect()
    }

    /// Blanks what no seed fixes: a hand-over's ticket, and the records whose offers it keys.
    fn pinned(&self, mut frame: Vec<u8>) -> Vec<u8> {
        match (self.job, frame.first()) {
            (Job::HandOver | Job::Losers, Some(&HELLO)) => frame[9..17].fill(0),
            (Job::HandOver | Job::Losers, Some(&RECORDS)) => frame[1..].fill(0),
            _ => {}
        }
        frame
    }

    /// Plays one side against the recording of the other, and holds the outcome to the model.
    fn replay(&self, transcript: &Transcript, side: usize) {
        let (stores, mut sessions) = self.start();
        let session = &mut sessions[side];
        for (index, (sender, frame)) in transcript.iter().enumerate() {
            if *sender == side {
                let said = session.poll_frame().unwrap().unwrap_or_default();
                assert_eq!(self.pinned(said), self.pinned(frame.clone()), "line {}", index + 1);
            } else {
                session.handle_frame(frame).unwrap();
            }
        }
        assert!(session.is_done());

        let [here, there] = self.contents();
        let winner =
            |place: &Place| (place.clone(), here.get(place).max(there.get(place)).unwrap().clone());
        let winners: Contents = here.keys().chain(there.keys()).map(winner).collect();
        match (self.job, side) {
            (Job::Sync, _) | (Job::Pull, 0) | (Job::HandOver | Job::Losers | Job::BlindPush, 1) => {
                assert_eq!(contents(&stores[side]), winners);
            }
            (Job::HandOver | Job::Losers, _) => assert_eq!(contents(&stores[0]), Contents::new()),
            (Job::Push, _) => {
                let stranded = session.report().stranded_records;
                assert!(stranded.iter().map(|record| &record.key[..]).eq([b"bob"]));
            }
            (Job::BlindPush, _) => assert_eq!(session.report().stranded, 0),
            (Job::Diff | Job::Sketch | Job::MirrorCount, 0) => {
                let found = session.diff_report().differences.into_iter();
                let found = found.map(|it| ((it.tree.to_vec(), it.key.to_vec()), it.kind));
                assert_eq!(expected_differences(&here, &there), found.collect());
            }
            _ => assert_eq!(contents(&stores[1]), there),
        }
    }
}

fn cases(job: Job) -> impl Iterator<Item = (&'static str, Case)> {
    let keyed = |scheme: Scheme| scheme.with_secret("the transcripts' label secret").unwrap();
    let schemes = [
        ("xor", Scheme::xor()),
        ("keyed-xor", keyed(Scheme::xor())),
        ("ristretto", Scheme::ristretto()),
        ("keyed-ristretto", keyed(Scheme::ristretto())),
    ];
    schemes.into_iter().map(move |(name, scheme)| (name, Case { scheme, job, protocol: 1 }))
}

#[test]
fn both_sides_of_a_sync_with_offers_and_a_named_tree() {
    for (name, case) in cases(Job::Sync) {
        let transcript = case.transcript(&format!("sync-{name}"));
        assert!(transcript.iter().any(|(_, frame)| frame[0] == REQUESTED));
        (0..2).for_each(|side| case.replay(&transcript, side));
    }
}

#[test]
fn both_sides_of_a_diff() {
    let case = Case::xor(Job::Diff, 1);
    let transcript = case.transcript("diff-xor");
    (0..2).for_each(|side| case.replay(&transcript, side));
}

#[test]
fn recorded_splits_are_answered_with_a_sketch() {
    for (name, case) in cases(Job::Sketch) {
        let transcript = case.transcript(&format!("sketch-{name}"));
        let ranges = transcript.iter().filter(|(sender, frame)| *sender == 0 && frame[0] == RANGES);
        let mut sent = ranges.flat_map(|(_, frame)| parts(&frame[1..]).unwrap());
        assert!(sent.any(|part| matches!(part.kind, PartKind::Sketched(_))));
        case.replay(&transcript, 0);
    }
}

#[test]
fn both_sides_of_each_job_in_protocol_2() {
    for (name, job) in [
        ("sync", Job::Sync),
        ("diff", Job::Diff),
        ("push", Job::Push),
        ("blind-push", Job::BlindPush),
        ("mirror-count", Job::MirrorCount),
        ("pull", Job::Pull),
        ("hand-over", Job::HandOver),
        ("hand-over-losers", Job::Losers),
    ] {
        println!("{name}");
        let case = Case::xor(job, 2);
        let transcript = case.transcript(&format!("{name}-xor"));
        assert!(transcript.iter().any(|(_, frame)| frame.starts_with(b"\x02rkv\x02")));
        (0..2).for_each(|side| case.replay(&transcript, side));
    }
}

#[test]
fn both_sides_of_a_refusal_for_lack_of_rights() {
    let case = Case::xor(Job::Denied, 2);
    let [(0, hello), (1, farewell)] = &case.transcript("denied-xor")[..] else {
        panic!("the recording is not a hello and a farewell");
    };
    let (_stores, [mut client, mut server]) = case.start();
    assert_eq!(client.poll_frame().unwrap().as_ref(), Some(hello));
    let refusal = server.handle_frame(hello).unwrap_err();
    // The kind and the cause. The words after them are free to change.
    assert_eq!(server.farewell(&refusal).unwrap()[..2], farewell[..2]);
    while client.poll_frame().unwrap().is_some() {}
    let error = client.handle_frame(farewell).unwrap_err();
    assert!(matches!(error, Error::Sync(SyncError::Denied { .. })), "{error}");
}
