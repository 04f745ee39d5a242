//! A folder behind nginx, as the guide "Publish a dataset" sets it up.

use std::fs;

use super::Host;
use crate::site::{Site, assert_fails, in_repository};
use crate::support::json_lines;

const PUSH: &str = "sync data dir://www/cities --push";

fn publish(scheme: &str, directives: &str) -> Host {
    let guide = fs::read_to_string(in_repository("docs/guides/publishing.md")).unwrap();
    let caching = guide.split_once("```nginx\n").unwrap().1.split_once("```").unwrap().0;
    let host = Host::start(Site::new(), scheme, &format!("root www; {directives}\n{caching}"));
    fs::create_dir(host.site.folder.path("www")).unwrap();
    host.ok(&format!("archive init dir://www/cities; put data de/1 v; put data fr/1 v; {PUSH}"));
    host
}

fn readers_keep_up(host: &Host) {
    let archive = "HOST/cities --ca-file ca.pem";
    host.put_large("data", "large");
    host.ok(&format!("{PUSH}; backup data monday; sync copy {archive} --mirror; diff copy data"));
    assert_eq!(host.json(&format!("sync france {archive} --pull --prefix fr/"))["received"], 1);

    host.ok(&format!("del data fr/1; put data fr/2 v; {PUSH}; archive verify {archive}"));
    let states = json_lines(host.ok(&format!("archive list {archive} --json")));
    let at = &states[1]["version"];
    host.ok(&format!("restore old {archive} --at {at}; diff old monday --values-only"));

    host.ok(&format!("archive prune dir://www/cities --before 0s; archive verify {archive}"));
    for flags in ["copy --mirror", "france --pull --prefix fr/"] {
        host.ok(&format!("sync {flags} {archive}"));
        host.assert_idle(&format!("sync {flags} {archive}"));
    }
    assert_eq!(host.ok("diff copy data; scan france"), "fr/2\tv\n");
}

#[test]
#[ignore = "needs nginx"]
fn readers_keep_up_over_tls() {
    let host = publish("https", "");
    host.site.make_authority("other");
    for flags in ["", "--ca-file other.pem"] {
        assert_fails(
            &mut host.command(&format!("sync copy HOST/cities {flags}")),
            &["certificate"],
        );
    }
    assert!(!host.site.folder.path("copy").exists());
    readers_keep_up(&host);
}

#[test]
#[ignore = "needs nginx"]
fn readers_keep_up_with_a_host_that_ignores_ranges() {
    readers_keep_up(&publish("http", "max_ranges 0;"));
}

#[test]
#[ignore = "needs nginx"]
fn a_reader_of_one_prefix_fetches_little_else() {
    let host = publish("http", "");
    host.put_large("data", "large");
    host.ok(&format!("{PUSH}; archive prune dir://www/cities --before 0s"));
    let requests = host.requests("sync france HOST/cities --pull --prefix fr/");
    let bytes = requests.iter().map(|line| line.split(' ').nth(2).unwrap().parse::<u64>().unwrap());
    assert!(bytes.sum::<u64>() < 1_000_000, "{requests:#?}");
}

#[test]
#[ignore = "needs nginx"]
fn a_wrong_path_a_push_and_a_missing_password_are_told_apart() {
    let host = publish("http", "auth_basic cities; auth_basic_user_file users;");
    host.site.folder.write("users", "ada:{PLAIN}hunter2\n");
    let url = host.url.replace("://", "://ada:hunter2@");
    assert_fails(&mut host.command("sync copy HOST/cities --pull"), &["401"]);
    assert_fails(&mut host.command(&format!("sync copy {url}/typo --pull")), &["no archive"]);
    assert_fails(&mut host.command(&format!("sync data {url}/cities --push")), &["only be read"]);
    assert!(!host.site.folder.path("copy").exists());
    assert!(
        !host.ok(&format!("sync copy {url}/cities --pull; diff copy data")).contains("hunter2")
    );
}
