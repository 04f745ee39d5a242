//! The commands that look after a store, on a tree of documents.

use super::{ORDER, get, holds_documents, orders};
use crate::assert_says;
use crate::support::json_lines;

#[test]
fn copies_hold_documents_and_a_sled_database_their_json() {
    let sandbox = orders();
    sandbox.ok(&["backup", "a", "backup"]);
    sandbox.ok(&["salvage", "a", "salvaged"]);
    sandbox.ok(&["init", "copy", "--scheme", "ristretto", "--copy-from", "a"]);
    sandbox.ok(&["export", "a", "--format", "sled", "-o", "db"]);
    assert_says(&sandbox.fails(&["import", "plain", "db", "--documents"]), &["sled"]);
    sandbox.ok(&["import", "plain", "db"]);
    for store in ["backup", "salvaged", "copy", "plain"] {
        assert_eq!(get(&sandbox, store, "o1"), ORDER);
        assert_eq!(holds_documents(&sandbox, store, "orders"), store != "plain");
    }
}

#[test]
fn documents_are_compared_restored_evicted_and_purged() {
    let sandbox = orders();
    sandbox.ok(&["backup", "a", "backup"]);
    sandbox.ok(&["patch", "a", "o1", r#"{"price":9,"new":1}"#, "--tree", "orders"]);
    let diff = sandbox.run(&["diff", "a", "backup"]);
    assert_eq!((diff.code, String::from_utf8(diff.stdout).unwrap().contains("o1")), (1, true));
    sandbox.ok(&["restore", "a", "backup"]);
    assert_eq!(get(&sandbox, "a", "o1"), ORDER);

    let purged = sandbox.ok(&["purge", "a", "--all-trees", "--before", "0s", "--json"]);
    assert_eq!(json_lines(purged)[0]["dropped"], 1);
    sandbox.ok(&["sync", "a", "backup"]);
    assert_eq!(sandbox.ok(&["evict", "a", "--tree", "orders", "--all"]), "evicted 1 record\n");
    sandbox.ok(&["sync", "a", "backup"]);
    assert_eq!(get(&sandbox, "a", "o1"), ORDER);
}

#[test]
fn a_document_from_the_future_syncs_once_its_clock_is_repaired() {
    let sandbox = orders();
    sandbox.ok(&["put", "a", "o2", ORDER, "--tree", "orders", "--at", "2200-01-01T00:00:00Z"]);
    assert_eq!(sandbox.run(&["sync", "b", "a"]).code, 1);
    sandbox.ok(&["repair-clock", "a", "--force"]);
    sandbox.ok(&["sync", "b", "a"]);
    assert_eq!(get(&sandbox, "b", "o2"), ORDER);
}
