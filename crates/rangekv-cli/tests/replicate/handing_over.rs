//! `sync --push --evict` frees a store and leaves its records with the peer, which is never itself.

use crate::fixtures::{Running, contents, drifted, exec_peer, json};

#[test]
fn the_hub_keeps_what_the_gateway_forgets() {
    let sandbox = drifted();
    let (code, report) =
        json(&sandbox, &["sync", "a", &exec_peer("b"), "--push", "--evict", "--from", "m"]);
    assert_eq!((code, &report["sent"], &report["evicted"]), (0, &1.into(), &3.into()));
    assert_eq!(contents(&sandbox, "a"), "changed=new");
    sandbox.ok(&["purge", "a", "--before", "1s"]);
    sandbox.ok(&["sync", "b", "a", "--late", "drop"]);
    assert_eq!(contents(&sandbox, "b"), "changed=new mine=1 same=0 theirs=2 touched=3");
}

#[test]
fn the_store_itself_is_refused_over_every_transport() {
    let sandbox = drifted();
    let (_server, tcp) = Running::serve(&sandbox, "a", &[]);
    for peer in ["./a", &exec_peer("a"), &tcp] {
        let error =
            sandbox.fails(&["sync", "a", peer, "--push", "--evict", "--secret-file", "key"]);
        assert!(error.contains("this very store"), "{error}");
    }
    for flags in [&["--evict"][..], &["b", "--push", "--evict"]] {
        sandbox.fails(&[&["sync", "a", "b"], flags].concat());
    }
    assert_eq!(contents(&sandbox, "a"), "changed=new mine=1 same=0 touched=3");
}
