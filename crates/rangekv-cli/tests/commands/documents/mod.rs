//! Trees of documents: writing and showing them, and every command that carries them elsewhere.

mod care;
mod import;

use serde_json::{Value, json};

use crate::assert_says;
use crate::support::{Sandbox, json_lines};

const ORDER: &str = r#"{"note":"a\\b\n","price":1.50,"to":{"city":"Oslo"}}"#;

/// Store `a`, whose tree `orders` has the document `o1` and a deleted `o0`.
fn orders() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.ok(&["put", "a", "o1", ORDER, "--tree", "orders", "--documents"]);
    sandbox.ok(&["del", "a", "o0", "--tree", "orders"]);
    sandbox
}

fn get(sandbox: &Sandbox, store: &str, key: &str) -> String {
    sandbox.ok(&["get", store, key, "--tree", "orders"])
}

fn holds_documents(sandbox: &Sandbox, store: &str, tree: &str) -> bool {
    json_lines(sandbox.ok(&["stat", store, "--tree", tree, "--json"]))[0]["documents"] == true
}

#[test]
fn a_put_and_a_patch_of_different_fields_both_survive() {
    let sandbox = orders();
    sandbox.ok(&["sync", "b", "a"]);
    sandbox.ok(&["patch", "a", "o1", r#"{"note":null,"to":{"zip":1}}"#, "--tree", "orders"]);
    sandbox.ok(&["put", "b", "o1", &ORDER.replace("1.50", "2"), "--tree", "orders"]);
    sandbox.ok(&["sync", "b", "a"]);
    assert_eq!(get(&sandbox, "a", "o1"), r#"{"price":2,"to":{"city":"Oslo","zip":1}}"#);
    assert_says(&sandbox.ok(&["stat", "b", "--tree", "orders"]), &["documents    yes"]);
    assert!(!holds_documents(&sandbox, "b", ""));

    assert_eq!(sandbox.run_with_input(&["patch", "new", "k"], b"{\"a\": 1}\n").code, 0);
    assert_eq!(sandbox.ok(&["get", "new", "k"]), r#"{"a":1}"#);
}

#[test]
fn what_is_no_document_is_refused_and_leaves_no_trace() {
    let sandbox = Sandbox::new();
    assert_says(&sandbox.fails(&["put", "a", "k", "[]", "--documents"]), &["not a JSON object"]);
    assert_says(&sandbox.fails(&["patch", "a", "k", "{"]), &["not JSON"]);
    assert!(sandbox.names().is_empty());
    sandbox.ok(&["put", "a", "k", "plain"]);
    assert_says(&sandbox.fails(&["patch", "a", "k", "{}"]), &["cannot hold documents"]);
    sandbox.fails(&["put", "a", "k", "1", "--documents", "--tree", "t"]);
    sandbox.fails(&["patch", "a", "k", "1", "--tree", "t"]);
    assert_eq!(sandbox.ok(&["trees", "a"]), "");
}

#[test]
fn a_document_is_shown_as_the_same_json_and_cannot_steer_a_terminal() {
    let sandbox = Sandbox::new();
    let document = json!({ "\u{9b}2J": "\u{1b}[2J\\\"\t\u{7f}\u{202e}é" });
    sandbox.ok(&["put", "a", "k", &document.to_string(), "--documents"]);
    let shown = r#"{"\u009b2J":"\u001b[2J\\\"\t\u007f\u202eé"}"#;
    assert_eq!(serde_json::from_str::<Value>(shown).unwrap(), document);
    assert_eq!(sandbox.ok(&["get", "a", "k"]), shown);
    assert_eq!(sandbox.ok(&["scan", "a"]), format!("k\t{shown}\n"));
    let line = format!("{{\"key\":\"k\",\"value\":{shown},\"document\":true}}\n");
    assert_eq!(sandbox.ok(&["export", "a"]), line);

    sandbox.ok(&["put", "plain", "k", &document.to_string()]);
    assert_eq!(sandbox.ok(&["get", "plain", "k"]), document.to_string());
}

#[test]
fn an_export_makes_a_tree_of_documents_again_with_no_flag() {
    let sandbox = orders();
    sandbox.ok(&["put", "a", "k", "{}"]);
    let whole = |store| sandbox.ok(&["export", store, "--all-trees", "--with-versions"]);
    sandbox.write("all", whole("a"));
    sandbox.write("empty", "");
    for store in ["new", "empty"] {
        sandbox.ok(&["import", store, "all"]);
        assert_eq!(whole(store), whole("a"));
        assert!(
            holds_documents(&sandbox, store, "orders") && !holds_documents(&sandbox, store, "")
        );
    }
    assert!(!sandbox.run(&["import", "new", "all"]).stderr.contains("still differs"));

    sandbox.ok(&["export", "a", "--tree", "orders", "-o", "one"]);
    for (store, flags) in [("b", &[][..]), ("c", &["--key", "key"]), ("d", &["--skip-unchanged"])] {
        sandbox.ok(&[&["import", store, "one", "--tree", "orders"], flags].concat());
        assert_eq!(get(&sandbox, store, "o1"), ORDER);
        assert!(holds_documents(&sandbox, store, "orders"));
    }
}

#[test]
fn a_replaced_document_is_saved_as_an_object_and_restored_as_a_document() {
    let sandbox = orders();
    sandbox.ok(&["put", "a", "k", "{}"]);
    sandbox.ok(&["sync", "b", "a"]);
    sandbox.ok(&["del", "b", "o1", "--tree", "orders"]);
    sandbox.ok(&["del", "b", "k"]);
    sandbox.ok(&["sync", "a", "b", "--save-replaced", "saved"]);
    let saved = json_lines(sandbox.read("saved"));
    assert_eq!(
        (&saved[0]["value"], &saved[1]["value"]["to"]["city"]),
        (&json!("{}"), &json!("Oslo"))
    );
    for store in ["a", "new"] {
        sandbox.ok(&["import", store, "saved", "--restore"]);
        assert_eq!(get(&sandbox, store, "o1"), ORDER);
        assert!(
            holds_documents(&sandbox, store, "orders") && !holds_documents(&sandbox, store, "")
        );
    }
}
