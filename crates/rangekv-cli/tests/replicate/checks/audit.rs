//! `serve --audit`.

use serde_json::json;

use super::assert_has;
use crate::fixtures::{Running, contents, exec_peer};
use crate::support::{Sandbox, json_lines};

#[test]
fn each_write_gets_a_line_with_its_client_and_no_value() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["init", "hub"]);
    sandbox.ok(&["keygen", "ada.key"]);
    let rights = "read = [{ tree = '*' }]\nwrite = [{ tree = '*' }]";
    sandbox.write("access", format!("[client.ada]\nsecret-file = 'ada.key'\n{rights}"));
    let (_server, tcp) =
        Running::listen(&sandbox, "hub", &["--access", "access", "--audit", "log"]);
    sandbox.ok(&["put", "a", "k\u{9b}", "private", "--at", "5", "--tree", "t"]);
    sandbox.ok(&["sync", "a", &tcp, "--secret-file", "ada.key"]);
    sandbox.ok(&["del", "a", "soon", "--at", "7258118400000000"]);
    let stdio = exec_peer("hub") + " --access access --client ada --audit log";
    assert_eq!(sandbox.run(&["sync", "a", &stdio]).code, 1);

    assert_has(&String::from_utf8(sandbox.read("log")).unwrap(), &[], &["\u{9b}", "private"]);
    let mut lines = json_lines(sandbox.read("log"));
    for line in &mut lines {
        let time = line.as_object_mut().unwrap().remove("time").unwrap();
        time.as_str().unwrap().parse::<jiff::Timestamp>().unwrap();
    }
    let accepted = json!({
        "client": "ada", "tree": "t", "key": "k\u{9b}", "version": 5, "delete": false,
        "outcome": "accepted", "reason": null, "message": null,
    });
    let refused = json!({
        "client": "ada", "tree": "", "key": "soon", "version": 7258118400000000_u64, "delete": true,
        "outcome": "refused", "reason": "future", "message": null,
    });
    assert_eq!(lines, [accepted, refused]);
}

#[test]
fn clients_share_the_file_and_it_is_made_anew_or_else_nothing_is_written() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["init", "hub"]);
    let (_server, peer) = Running::serve(&sandbox, "hub", &["--audit", "log"]);
    let push = |store: &str, records| {
        let rows: String = (0..records).map(|number| format!("{store}{number},v\n")).collect();
        sandbox.write(&format!("{store}.csv"), format!("key,value\n{rows}"));
        sandbox.ok(&["import", store, &format!("{store}.csv")]);
        sandbox.run(&["sync", store, &peer, "--push", "--secret-file", "key"]).code
    };
    std::thread::scope(|scope| {
        for store in ["a", "b", "c"] {
            scope.spawn(move || assert_eq!(push(store, 600), 0));
        }
    });
    let lines = json_lines(sandbox.read("log"));
    assert_eq!((lines.len(), lines.iter().all(|line| line["client"].is_null())), (1800, true));

    std::fs::rename(sandbox.path("log"), sandbox.path("log.1")).unwrap();
    assert_eq!(push("d", 1), 0);
    assert_eq!(json_lines(sandbox.read("log"))[0]["key"], "d0");
    std::fs::remove_file(sandbox.path("log")).unwrap();
    std::fs::create_dir(sandbox.path("log")).unwrap();
    assert_eq!(push("e", 1), 2);
    assert!(!contents(&sandbox, "hub").contains("e0"));
}

#[test]
fn a_file_that_cannot_be_the_audit_is_an_error_at_the_start() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["init", "hub"]);
    sandbox.ok(&["keygen", "key"]);
    for (file, words) in
        [("hub", "is a store"), ("key", "something else"), ("no/log", "cannot open")]
    {
        for transport in [&["--stdio"][..], &["--listen", "127.0.0.1:0", "--secret-file", "key"]] {
            let error = sandbox.fails(&[&["serve", "hub", "--audit", file], transport].concat());
            assert_has(&error, &[words], &["listening"]);
        }
    }
}
