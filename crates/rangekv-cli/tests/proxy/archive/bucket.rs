//! A bucket of `rclone serve s3`, which checks signatures and ignores conditional writes.

use std::{fs, thread};

use super::history::write_nights;
use super::{Host, KEY_ID, SECRET_KEY};
use crate::process::{Process, free_port};
use crate::site::{Site, assert_fails, loopback};
use crate::support::json_lines;

/// Serves the folder `data/bucket`.
struct Rclone {
    process: Process,
    port: u16,
}

impl Rclone {
    fn start(site: &Site, port: u16) -> Self {
        let mut command = site.program("rclone");
        command.args(["serve", "s3", "data", "--config", "rclone.conf", "--addr", &loopback(port)]);
        command.args(["--auth-key", &format!("{KEY_ID},{SECRET_KEY}")]);
        let process = Process::start(&mut command, site.folder.path("rclone.log"));
        Self { process: process.listening_on(port), port }
    }

    /// It caches listings, so only a new one sees the files that a test has added or removed.
    fn restart(self, site: &Site) -> Self {
        drop(self.process);
        Self::start(site, self.port)
    }
}

fn serve(scheme: &str) -> (Rclone, Host) {
    let site = Site::new();
    fs::create_dir_all(site.folder.path("data/bucket")).unwrap();
    let rclone = Rclone::start(&site, free_port());
    let proxy = format!(
        "client_max_body_size 0;
        location / {{ proxy_pass http://{}; proxy_set_header Host $http_host; }}",
        loopback(rclone.port)
    );
    (rclone, Host::start(site, scheme, &proxy))
}

#[test]
#[ignore = "needs rclone and nginx"]
fn several_writers_and_a_prune_converge() {
    let (_rclone, host) = serve("http");
    let (host, archive, stores) =
        (&host, "s3://bucket/app --secret-file ada.key", ["a", "b", "c", "d"]);
    host.ok(&format!("archive init {archive}"));
    thread::scope(|scope| {
        for store in stores {
            let night = move |n| format!("put {store} {store}{n} v; sync {store} {archive}");
            scope.spawn(move || (0..8).for_each(|n| drop(host.ok(&night(n)))));
        }
        (0..4).for_each(|_| drop(host.ok(&format!("archive prune {archive} --before 0s"))));
    });
    host.ok(&format!("archive verify {archive}"));
    assert_eq!(host.json(&format!("sync new {archive}"))["received"], 32);
    for store in stores {
        host.ok(&format!("sync {store} {archive}; diff {store} new"));
        host.assert_idle(&format!("sync {store} {archive}"));
    }
}

#[test]
#[ignore = "needs rclone and nginx"]
fn a_large_value_is_restored_and_pruned_over_tls() {
    let (_rclone, host) = serve("https");
    let archive = "s3://bucket/app --ca-file ca.pem";
    assert_fails(&mut host.command("archive init s3://bucket/app"), &["certificate"]);
    host.put_large("a", "large");
    host.ok(&format!("archive init {archive}; sync a {archive}; backup a monday"));
    host.ok(&format!("del a large; put a small 1; sync a {archive}; archive verify {archive}"));
    let states = json_lines(host.ok(&format!("archive list {archive} --json")));
    let at = &states[0]["version"];
    host.ok(&format!("restore old {archive} --at {at}; diff old monday --values-only"));

    let pruned = host.json(&format!("archive prune {archive} --before 0s"));
    assert!(pruned["removed_bytes"].as_u64() > Some(20_000_000), "{pruned}");
    let packs = host.files_in("data/bucket/app/packs");
    assert!(packs.iter().map(|pack| pack.metadata().unwrap().len()).sum::<u64>() < 10_000);
    host.ok(&format!("archive verify {archive}; restore new {archive}; diff new a --values-only"));
}

#[test]
#[ignore = "needs rclone and nginx"]
fn a_missing_object_is_named_and_healed() {
    let (rclone, host) = serve("http");
    host.ok("archive init s3://bucket; put a k v; sync a s3://bucket");
    fs::remove_file(&host.files_in("data/bucket/packs")[0]).unwrap();
    let _rclone = rclone.restart(&host.site);
    assert_eq!(host.command("archive verify s3://bucket").output().unwrap().status.code(), Some(1));
    assert_fails(&mut host.command("sync b s3://bucket"), &["packs/", "is missing"]);
    assert_eq!(host.json("sync a s3://bucket --repair")["healed"], 1);
    host.ok("archive verify s3://bucket; sync b s3://bucket; diff a b");
}

#[test]
#[ignore = "needs rclone and nginx"]
fn a_missing_bucket_a_missing_archive_and_wrong_keys_make_nothing() {
    let (_rclone, host) = serve("http");
    for command in ["archive init", "archive verify", "sync new", "restore new"] {
        assert_fails(&mut host.command(&format!("{command} s3://typo/app")), &["no bucket typo"]);
        let mut wrong = host.command(&format!("{command} s3://bucket/app"));
        assert_fails(wrong.env("AWS_SECRET_ACCESS_KEY", "made-up-wrongly"), &["check the keys"]);
    }
    assert_fails(&mut host.command("sync hub.rkv s3://bucket/app"), &["there is no archive"]);
    assert_eq!((host.files_in("data").len(), host.files_in("data/bucket").len()), (1, 0));
    assert!(!host.site.folder.path("new").exists());
}

#[test]
#[ignore = "needs rclone and nginx"]
fn a_sync_that_finds_nothing_new_makes_three_reads_however_long_the_history() {
    // A listing has 1,000 names to a page.
    for nights in [1, 1050] {
        let (rclone, host) = serve("http");
        write_nights(&host.site.folder.path("data/bucket/app"), nights);
        assert!(host.files_in("data/bucket/app/manifests").len() > nights as usize);
        let _rclone = rclone.restart(&host.site);
        host.ok("put a k v");
        for line in ["a", "b", "c --pull", "d --mirror", "e --prefix k", "a --push"] {
            let line = format!("sync {line} s3://bucket/app");
            host.ok(&line);
            host.assert_idle(&line);
        }
        assert_eq!(host.site.folder.stat("b")["records"], nights + 1);
    }
}
