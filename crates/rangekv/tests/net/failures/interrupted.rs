//! A sync that is cut short leaves whole records only, and the next one does only the rest.

use rangekv::{Report, Store};

use crate::support::{Cut, answered_by, assert_link_error, contents, empty, model, store_of};

fn sync_cut_after(readable: u64, here: &Store, there: &Store) -> rangekv::Result<Report> {
    let (stream, answering) = answered_by(there);
    let outcome = here.reconcile(Cut { stream, readable });
    let _ = answering.join().unwrap();
    outcome
}

#[test]
fn a_link_that_drops_inside_a_value_leaves_none_of_it() {
    let all = model(0..3, 300_000);
    let (here, there) = (empty(), store_of(&all));
    assert_link_error!(sync_cut_after(500_000, &here, &there), Closed);
    let partial = contents(&here);
    assert!(partial.len() < 3 && partial.iter().all(|(key, value)| all[key] == *value));

    here.reconcile(&there).unwrap();
    assert!(contents(&here) == all);
}

#[test]
fn a_link_may_drop_at_any_byte() {
    let (ours, theirs) = (model(0..3, 10), model(2..5, 10));
    let whole = sync_cut_after(u64::MAX, &store_of(&ours), &store_of(&theirs)).unwrap();
    for readable in 0..whole.bytes_received {
        let (here, there) = (store_of(&ours), store_of(&theirs));
        assert_link_error!(sync_cut_after(readable, &here, &there), Closed);
        here.reconcile(&there).unwrap();
        assert_eq!((contents(&here), contents(&there)), (model(0..5, 10), model(0..5, 10)));
    }
}

#[test]
fn after_an_interruption_at_nine_tenths_the_next_sync_moves_a_tenth() {
    let all = model(0..30_000, 200);
    let (here, there) = (empty(), store_of(&all));
    let whole_bytes = empty().reconcile(answered_by(&there).0).unwrap().bytes_received;
    assert_link_error!(sync_cut_after(whole_bytes * 9 / 10, &here, &there), Closed);

    let rest = here.reconcile(answered_by(&there).0).unwrap();
    assert!((3000..3600).contains(&rest.received), "{rest:?}");
    assert!(rest.bytes_sent + rest.bytes_received < whole_bytes * 13 / 100, "{rest:?}");
    assert!(contents(&here) == all);
}
