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

use rangekv::{AnswerOptions, Direction, Scheme, Session, Store, SyncOptions};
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
}

struct Case {
    scheme: Scheme,
    job: Job,
}

impl Case {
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
        let mut options =
            SyncOptions::new().seed(1).threshold(LISTED).metered(self.job == Job::Sketch);
        let initiate = match self.job {
            Job::Sync => Session::reconcile,
            Job::Push => {
                stores[0].open_tree("users").unwrap().purge(at(6000)).unwrap();
                options = options.direction(Direction::Push).offer_protocol_2(true);
                Session::reconcile
            }
            Job::Diff | Job::Sketch => Session::diff,
        };
        let answer =
            AnswerOptions::new().threshold(if self.job == Job::Sketch { 24 } else { LISTED });
        let sessions =
            [initiate(&stores[0], &options).unwrap(), Session::answer(&stores[1], &answer)];
        (stores, sessions)
    }

    fn record(&self) -> String {
        let mut text = String::new();
        let link = |sender: usize, frame: &mut Vec<u8>| {
            text += MARKS[sender];
            text.extend(frame.iter().map(|byte| format!("{byte:02x}")));
            text.push('\n');
            true
        };
        carry(&mut self.start().1, link).unwrap();
        text
    }

    fn transcript(&self, name: &str) -> Transcript {
        let file = format!("protocol-{}-{name}.txt", if self.job == Job::Push { 2 } else { 1 });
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

    /// Plays one side against the recording of the other, and holds the outcome to the model.
    fn replay(&self, transcript: &Transcript, side: usize) {
        let (stores, mut sessions) = self.start();
        let session = &mut sessions[side];
        for (index, (sender, frame)) in transcript.iter().enumerate() {
            if *sender == side {
                assert_eq!(
                    session.poll_frame().unwrap().as_ref(),
                    Some(frame),
                    "line {}",
                    index + 1
                );
            } else {
                session.handle_frame(frame).unwrap();
            }
        }
        assert!(session.is_done());

        let [here, there] = self.contents();
        if self.job == Job::Sync {
            let winner = |place: &Place| {
                (place.clone(), here.get(place).max(there.get(place)).unwrap().clone())
            };
            assert_eq!(
                contents(&stores[side]),
                here.keys().chain(there.keys()).map(winner).collect()
            );
        } else if self.job == Job::Push {
            let stranded = session.report().stranded_records;
            assert!(stranded.iter().map(|record| &record.key[..]).eq([b"bob"]));
        } else if side == 0 {
            let found = session.diff_report().differences.into_iter();
            let found = found.map(|it| ((it.tree.to_vec(), it.key.to_vec()), it.kind));
            assert_eq!(expected_differences(&here, &there), found.collect());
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
    schemes.into_iter().map(move |(name, scheme)| (name, Case { scheme, job }))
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
    let case = Case { scheme: Scheme::xor(), job: Job::Diff };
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
fn both_sides_of_a_push_in_protocol_2() {
    let case = Case { scheme: Scheme::xor(), job: Job::Push };
    let transcript = case.transcript("push-xor");
    (0..2).for_each(|side| case.replay(&transcript, side));
}
