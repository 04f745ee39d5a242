//! Frames that break the protocol get a named error, and nothing in them is stored.

use rangekv::{
    AnswerOptions, Direction, Error, MAX_FRAME_BYTES, Session, Store, SyncError, SyncOptions,
};

use crate::support::*;

/// A message of one record with version 0 and an empty value, coded by hand from the specification.
fn record(kind: u8, tree: &str, key: &str) -> Vec<u8> {
    let item = [&[tree.len() as u8], tree.as_bytes(), key.as_bytes()].concat();
    [&[kind, 1, item.len() as u8], &item[..], &[0, 0]].concat()
}

fn end(ending: u8) -> Vec<u8> {
    vec![END, ending, 0, 0, 0, 0]
}

/// An initiator that has had its first turn, and the welcome.
fn welcomed(store: &Store, options: &SyncOptions) -> Session {
    let mut session = Session::reconcile(store, options).unwrap();
    while session.poll_frame().unwrap().is_some() {}
    session.handle_frame(b"\x02rkv\x01\x00").unwrap();
    session
}

fn complaint(mut session: Session, frames: &[Vec<u8>]) -> String {
    let (last, earlier) = frames.split_last().unwrap();
    earlier.iter().for_each(|frame| session.handle_frame(frame).unwrap());
    match session.handle_frame(last) {
        Err(Error::Sync(SyncError::Protocol { detail, .. })) => detail,
        other => panic!("{other:?}"),
    }
}

#[test]
fn records_are_taken_only_in_scope_in_order_and_where_they_were_asked_for() {
    let scope = SyncOptions::new().trees([""]).range("b".."m");
    let empty = store_of(&Contents::new());
    let refuse =
        |options: &SyncOptions, frames: &[Vec<u8>]| complaint(welcomed(&empty, options), frames);
    for (tree, key) in [("", "a"), ("", "m"), ("other", "c")] {
        assert_eq!(
            refuse(&scope, &[record(RECORDS, tree, key)]),
            "a range or an item out of scope"
        );
    }
    let unasked = "a record that was not asked for";
    assert_eq!(refuse(&scope, &[record(REQUESTED, "", "c")]), unasked);
    assert_eq!(
        refuse(&scope.clone().direction(Direction::Push), &[record(RECORDS, "", "c")]),
        unasked
    );
    assert!(empty.is_empty().unwrap());

    let twice = [record(RECORDS, "", "d"), record(RECORDS, "", "c")];
    assert_eq!(refuse(&scope, &twice), "ranges or items out of order");
    assert!(contents(&empty).into_keys().eq([place("d")]));
    // Now the store opens with a fingerprint, which asks for no record.
    assert_eq!(refuse(&scope, &[record(RECORDS, "", "c")]), unasked);
}

#[test]
fn each_kind_of_bad_frame_is_named() {
    let full_piece = [vec![RANGES | 0x80], vec![0; MAX_FRAME_BYTES - 1]].concat();
    let huge_value = [&record(RECORDS, "", "c")[..6], &[0xff, 0xff, 0xff, 0xff, 0x0f]].concat();
    let cases = [
        (vec![vec![]], "a malformed frame"),
        (vec![vec![99]], "a malformed frame"),
        (vec![vec![RANGES; MAX_FRAME_BYTES + 1]], "an oversized frame"),
        (vec![vec![RANGES | 0x80, 0]], "a malformed frame"),
        (vec![full_piece.clone(), end(1)], "a malformed frame"),
        (vec![full_piece; 65], "an oversized message"),
        (vec![huge_value], "an oversized value"),
        (vec![vec![RECORDS]], "a malformed record"),
        (vec![vec![HELLO]], "a message that was not asked for"),
        (vec![vec![VERDICTS, 1]], "a verdict that was not asked for"),
        (vec![end(0)], "the end of the sync before it was done"),
        (vec![end(1), end(1)], "a frame out of turn"),
    ];
    let store = store_of(&Contents::new());
    for (frames, expected) in cases {
        assert_eq!(complaint(welcomed(&store, &SyncOptions::new()), &frames), expected);
    }
    let answerer = || Session::answer(&store, &AnswerOptions::new());
    assert_eq!(complaint(answerer(), &[record(RECORDS, "", "c")]), "a malformed hello");
    assert_eq!(complaint(answerer(), &[b"\x01abcd".to_vec()]), "a malformed greeting");
}

#[test]
fn a_peer_that_leaves_out_verdicts_or_values_does_not_end_a_sync_well() {
    for (lost, expected) in [
        (VERDICTS, "no verdicts on our offers"),
        (REQUESTED, "no record for an offer that we took"),
    ] {
        let [old, new] = [1, 2]
            .map(|n| store_of(&Contents::from([(place("key"), (n.into(), Some(vec![n; 300])))])));
        let link = |_, frame: &mut Vec<u8>| {
            if frame[0] == lost {
                *frame = end(1);
            }
            true
        };
        let error = carry(&mut sessions(&old, &new, &SyncOptions::new().compress(false)), link)
            .unwrap_err();
        assert!(error.to_string().ends_with(expected), "{error}");
    }
}

#[test]
fn turns_without_content_are_no_progress() {
    let mut session = welcomed(&store_of(&Contents::new()), &SyncOptions::new());
    let steps = session.steps();
    let error = (0..1000).find_map(|_| {
        let outcome = session.handle_frame(&end(2));
        while let Ok(Some(_)) = session.poll_frame() {}
        outcome.err()
    });
    assert!(error.unwrap().to_string().ends_with("without making progress"));
    assert_eq!(session.steps(), steps);
}

#[test]
fn a_peers_reason_cannot_steer_a_terminal() {
    let mut session = welcomed(&store_of(&Contents::new()), &SyncOptions::new());
    let error = session.handle_frame(b"\x08\x00\"disk\" \x1b[2Jfull\n").unwrap_err();
    assert_eq!(error.to_string(), r#"the peer failed: "disk" \u{1b}[2Jfull\n"#);
}

#[test]
fn no_change_to_a_frame_causes_a_panic_or_a_write_out_of_scope() {
    let refused = std::cell::Cell::new(0);
    for_each_seed(150, |seed, rng| {
        let stores = [(); 2].map(|()| {
            let record = |key: u8| {
                (place([key]), (rng.u64(..2), Some(vec![rng.u8(..2); rng.usize(..2) * 300])))
            };
            store_of(&(0..=255).step_by(seed as usize % 3 + 1).map(record).collect())
        });
        let outside = |store| {
            contents(store)
                .into_iter()
                .filter(|((tree, key), _)| !tree.is_empty() || **key >= [200][..])
        };
        let before: Contents = outside(&stores[0]).collect();
        let options = SyncOptions::new()
            .trees([""])
            .range(..[200])
            .metered(rng.bool())
            .threshold(4)
            .seed(seed);
        let (victim, mut frames) = (rng.usize(..14), 0..);
        let link = |_, frame: &mut Vec<u8>| {
            // A frame that claims to go on would leave both sides waiting, so the kind stays.
            if frames.next() == Some(victim) {
                let at = rng.usize(1..frame.len());
                frame[at] = rng.u8(..);
            }
            true
        };
        refused.set(
            refused.get()
                + usize::from(
                    carry(&mut sessions(&stores[0], &stores[1], &options), link).is_err(),
                ),
        );
        assert!(outside(&stores[0]).eq(before));
    });
    assert!(refused.get() > 0 || std::env::var_os("RANGEKV_SEED").is_some());
}
