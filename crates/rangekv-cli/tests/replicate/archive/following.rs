//! `sync --follow`, which polls an archive.

use super::{Shell, words};
use crate::fixtures::{Following, contents, eventually};

#[test]
fn two_followers_converge_and_exit_0_when_stopped() {
    let shell = Shell::with_archive("put a first 1; sync a ARCHIVE");
    let mut followers = ["a ARCHIVE", "b ARCHIVE"].map(|it| Following::start(&shell, &words(it)));
    followers.iter_mut().for_each(|follower| drop(follower.until("live")));
    shell.ok("put a from-a 1; put b from-b 2; del b first");
    eventually(|| ["a", "b"].iter().all(|store| contents(&shell, store) == "from-a=1 from-b=2"));
    for follower in followers {
        let (code, stderr) = follower.stop();
        assert_eq!(code, Some(0), "{stderr}");
    }
    shell.ok("archive verify ARCHIVE");
}

#[test]
fn a_follower_needs_an_archive_to_start() {
    let shell = Shell::new();
    shell.fails("sync new ARCHIVE --follow", &["there is no archive"]);
    assert!(shell.names().is_empty());
}
