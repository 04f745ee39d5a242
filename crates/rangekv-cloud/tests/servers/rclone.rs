//! A bucket of `rclone serve s3`, which checks signatures.

use std::fs;
use std::io::ErrorKind::{ConnectionRefused, Other, PermissionDenied};

use rangekv::ArchiveFiles;
use rangekv_cloud::{S3, Settings};

use crate::contract::check_all;
use crate::site::{Site, free_address};
use crate::support::{KEY_ID, SECRET, assert_fails, call, names, s3_settings};

/// Serves the folder `data/bucket`.
fn serve(site: &mut Site, scheme: &str) -> Settings {
    fs::create_dir_all(site.path("data/bucket")).unwrap();
    let (address, mut command) = (free_address(), site.command("rclone"));
    command.args(["serve", "s3", "data", "--addr", &address]);
    command.args(["--auth-key", &format!("{KEY_ID},{SECRET}")]);
    if scheme == "https" {
        command.args(["--cert", "host.pem", "--key", "host.key"]);
    }
    site.start(&mut command, &address);
    s3_settings(&format!("{scheme}://{address}")).ca_file(site.path("ca.pem"))
}

#[test]
#[ignore = "needs rclone"]
fn a_bucket_keeps_the_contract_under_any_prefix() {
    let mut site = Site::new();
    let settings = serve(&mut site, "http");
    for address in ["s3://bucket", "s3://bucket/a/b/", "s3://bucket/my notes/é+日本 &=%41?#~*"] {
        check_all(&S3::new(address, &settings).unwrap());
    }
    assert!(site.path("data/bucket/my notes/é+日本 &=%41?#~*/latest").exists());
}

#[test]
#[ignore = "needs rclone"]
fn a_bucket_keeps_the_contract_over_tls() {
    let mut site = Site::new();
    check_all(&S3::new("s3://bucket/notes", &serve(&mut site, "https")).unwrap());
}

#[test]
#[ignore = "needs rclone"]
fn a_listing_of_several_pages_is_whole_among_strange_files() {
    let mut site = Site::new();
    let ours = Vec::from_iter((0..2500).map(|number| format!("{number:04}")));
    let strange = ["0500.d/a", "0998 <&>+%.txt", "0999.d/a", "x\u{1}y", "é"];
    for name in ours.iter().map(String::as_str).chain(strange) {
        site.write(&format!("data/bucket/my notes/packs/{name}"), "x");
    }
    let bucket = S3::new("s3://bucket/my notes", &serve(&mut site, "http")).unwrap();
    for (after, first) in [("", 0), ("0099", 100), ("2000-", 2001)] {
        let mut listed = names(&bucket, "packs", after);
        listed.retain(|name| name.parse::<u32>().is_ok());
        assert!(listed == ours[first..], "{} after {after:?}", listed.len());
    }
}

#[test]
#[ignore = "needs rclone"]
fn a_missing_bucket_wrong_keys_and_a_stopped_server_are_told_apart() {
    let mut site = Site::new();
    let settings = serve(&mut site, "http");
    let wrong = |name| settings.clone().variable(name, "made-up-wrongly");
    for (address, settings, kind, words) in [
        ("s3://missing/notes", settings.clone(), Other, "there is no bucket missing"),
        ("s3://bucket", wrong("AWS_SECRET_ACCESS_KEY"), PermissionDenied, "check the keys"),
        ("s3://bucket", wrong("AWS_ACCESS_KEY_ID"), PermissionDenied, "check the keys"),
    ] {
        let bucket = S3::new(address, &settings).unwrap();
        assert_fails(bucket.read("latest", None, &call()), kind, words);
        assert_fails(bucket.list("packs", "", &call()), kind, words);
        assert_fails(bucket.write("packs/a", &vec![0; 16 << 20], &call()), kind, words);
        assert_fails(bucket.remove("packs/a", &call()), kind, words);
    }
    let stopped = s3_settings(&format!("http://{}", free_address()));
    let bucket = S3::new("s3://bucket", &stopped).unwrap();
    assert_fails(bucket.read("latest", None, &call()), ConnectionRefused, "cannot connect");
}
