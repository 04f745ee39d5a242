//! init: choosing a scheme, secret files, and moving a store to another scheme.

use crate::assert_says;
use crate::support::Sandbox;

const SECRET: &str = "8c1f0b6d2e9a47c3b5d8f1a0e6c2947b8c1f0b6d2e9a47c3b5d8f1a0e6c2947b";

fn fingerprint_under(secret: impl AsRef<[u8]>) -> serde_json::Value {
    let sandbox = Sandbox::new();
    sandbox.write("secret", secret);
    sandbox.ok(&["init", "a.rkv", "--label-secret-file", "secret"]);
    sandbox.ok(&["put", "a.rkv", "k", "v", "--at", "1"]);
    sandbox.stat("a.rkv")["fingerprint"].clone()
}

#[test]
fn a_secret_file_survives_an_editor() {
    let original = fingerprint_under(SECRET);
    for text in [format!("{SECRET}\n"), format!("{SECRET} \r\n\r\n"), format!("\u{feff}{SECRET}")] {
        assert_eq!(fingerprint_under(text), original);
    }
    let utf16: Vec<u8> =
        format!("\u{feff}{SECRET}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(fingerprint_under(utf16), original);
    assert_ne!(fingerprint_under(SECRET.replace('8', "9")), original);
}

#[test]
fn init_refuses_a_bad_secret_and_an_existing_store() {
    let sandbox = Sandbox::new();
    sandbox.write("blank", "\n");
    sandbox.write("large", [b'x'; 65 << 10]);
    // Windows has no endless file.
    let large = if cfg!(unix) { "/dev/zero" } else { "large" };
    for (file, cause) in [("blank", "empty"), ("missing", "missing"), (large, "larger")] {
        assert_says(&sandbox.fails(&["init", "a.rkv", "--label-secret-file", file]), &[cause]);
    }
    assert_eq!(sandbox.names(), ["blank", "large"]);
    sandbox.ok(&["init", "a.rkv"]);
    assert_says(&sandbox.fails(&["init", "a.rkv", "--scheme", "ristretto"]), &["exists"]);
    assert_eq!(sandbox.stat("a.rkv")["scheme"], "xor");
}

#[test]
fn a_copy_through_every_scheme_keeps_trees_versions_and_the_horizon() {
    let sandbox = Sandbox::new();
    sandbox.write("secret", SECRET);
    sandbox.ok(&["put", "a.rkv", "k", "v"]);
    sandbox.ok(&["del", "a.rkv", "gone"]);
    sandbox.ok(&["put", "a.rkv", "k", "named", "--tree", "t"]);
    sandbox.ok(&["purge", "a.rkv", "--before", "1d"]);
    sandbox.ok(&["init", "b.rkv", "--copy-from", "a.rkv", "--scheme", "ristretto"]);
    sandbox.ok(&["init", "c.rkv", "--copy-from", "b.rkv", "--label-secret-file", "secret"]);
    sandbox.ok(&["init", "d.rkv", "--copy-from", "c.rkv", "--scheme", "xor"]);
    let [a, b, c, d] = ["a.rkv", "b.rkv", "c.rkv", "d.rkv"].map(|store| sandbox.stat(store));
    assert_eq!(b["scheme"], "ristretto");
    assert_ne!(c["fingerprint"], a["fingerprint"]);
    assert_eq!((&d["fingerprint"], &d["horizon"]), (&a["fingerprint"], &a["horizon"]));
    let named = |store| sandbox.ok(&["export", store, "--tree", "t", "--with-versions"]);
    assert_eq!(named("d.rkv"), named("a.rkv"));
    // The default scheme would silently drop the protection that the old store had.
    assert_says(&sandbox.fails(&["init", "e.rkv", "--copy-from", "c.rkv"]), &["--scheme"]);
}

#[test]
fn the_library_and_the_command_read_a_secret_file_alike() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["keygen", "secret"]);
    sandbox.ok(&["init", "a.rkv", "--label-secret-file", "secret"]);
    let scheme = rangekv::Scheme::xor().with_secret(sandbox.read("secret")).unwrap();
    assert_eq!(*rangekv::Store::open(sandbox.path("a.rkv")).unwrap().scheme(), scheme);
}

#[test]
fn a_copy_keeps_the_group_and_warns_if_it_drops_the_secret() {
    let sandbox = Sandbox::new();
    sandbox.write("secret", SECRET);
    sandbox.ok(&["init", "a.rkv", "--scheme", "ristretto"]);
    let keyed = ["init", "b.rkv", "--copy-from", "a.rkv", "--label-secret-file", "secret"];
    assert_eq!(sandbox.run(&keyed).stderr, "");
    assert_eq!(sandbox.stat("b.rkv")["scheme"], "keyed-ristretto");
    assert_says(&sandbox.fails(&keyed), &["b.rkv", "exists"]);
    let plain = sandbox.run(&["init", "c.rkv", "--copy-from", "b.rkv", "--scheme", "ristretto"]);
    assert_eq!(plain.code, 0);
    assert_says(&plain.stderr, &["b.rkv has a label secret", "--label-secret-file"]);
}
