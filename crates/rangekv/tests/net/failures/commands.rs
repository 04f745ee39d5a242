//! A command that fails is explained, and none is left running.

use std::process::Command;

use rangekv::{Remote, SyncOptions};

use crate::platform::{self, SLEEP};
use crate::support::{assert_link_error, empty};

fn shell(script: &str) -> Remote {
    Remote::command(platform::shell(script))
}

#[test]
#[cfg_attr(windows, ignore = "its script needs a Unix shell")]
fn an_early_exit_is_quoted_as_text_each_time() {
    let remote = shell(r"printf 'no \033[2Jstore\nhere\n' >&2; exit 3");
    for _ in 0..2 {
        let error = empty().reconcile(&remote).unwrap_err().to_string();
        assert!(error.ends_with(r"(exit status: 3): no \u{1b}[2Jstore; here"), "{error}");
    }
}

#[test]
#[cfg_attr(windows, ignore = "its script needs a Unix shell")]
fn only_the_end_of_a_flood_on_standard_error_is_kept() {
    let error = empty().reconcile(&shell("seq 100000 >&2")).unwrap_err().to_string();
    assert!(error.ends_with("99999; 100000") && error.len() < 2000, "{error}");
}

#[test]
fn a_missing_program_is_named() {
    let remote = Remote::command(Command::new("/no/such/program"));
    assert_link_error!(empty().reconcile(&remote), Spawn { .. });
}

#[test]
#[cfg_attr(windows, ignore = "its script needs a Unix shell")]
fn a_silent_command_times_out_and_is_ended() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("pid");
    let remote = shell(&format!("echo $$ > '{}'; exec sleep 60", file.display()));
    let options = SyncOptions::new().timeout(std::time::Duration::from_secs(1));
    assert_link_error!(empty().reconcile_with(&remote, &options), Silent { .. });
    let pid = std::fs::read_to_string(file).unwrap();
    let probe = platform::shell(&format!("kill -0 {pid}")).output().unwrap();
    assert!(!probe.status.success());
}

fn error_after_a_second(script: &str) -> String {
    let options = SyncOptions::new().timeout(std::time::Duration::from_secs(1));
    empty().reconcile_with(&shell(script), &options).unwrap_err().to_string()
}

#[test]
#[cfg_attr(windows, ignore = "its script needs a Unix shell")]
fn a_time_out_quotes_standard_error() {
    // It exits when its input is closed, which must not pass for an early exit.
    let error = error_after_a_second("echo visit the login page >&2; cat 3>&1 >/dev/null");
    assert!(error.contains("silent") && error.ends_with("wrote: visit the login page"), "{error}");
}

#[test]
#[cfg_attr(windows, ignore = "its script needs a Unix shell")]
fn an_exit_is_reported_though_a_child_keeps_the_pipes_open() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("survived");
    let script = format!("exec 3<&0; (sleep 2; touch '{}') & exit 3", file.display());
    let error = error_after_a_second(&script);
    assert!(error.ends_with("(exit status: 3)"), "{error}");
    // With a terminal the command gets no group of its own.
    if std::fs::File::open("/dev/tty").is_err() {
        std::thread::sleep(std::time::Duration::from_secs(2));
        assert!(!file.exists());
    }
}

#[test]
fn every_systems_shell_has_its_exit_and_its_silence_explained() {
    let error = empty().reconcile(&shell("echo no store>&2&& exit 3")).unwrap_err().to_string();
    assert!(error.ends_with("3): no store"), "{error}");
    assert!(error_after_a_second(SLEEP).contains("silent"));
}

#[test]
#[cfg(windows)] // The tests above cover Unix.
fn what_a_command_has_started_is_ended_with_it() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("held");
    // The child of `cmd.exe` inherits the file, and holds it open for as long as it lives.
    let remote = shell(&format!("ping -n 600 127.0.0.1 >\"{}\"", file.display()));
    let (cancel, started) = (rangekv::Cancel::new(), std::time::Instant::now());
    let wait_until = |done: &dyn Fn() -> bool| {
        while !done() {
            assert!(started.elapsed().as_secs() < 60);
            std::thread::sleep(std::time::Duration::from_millis(50));
        }
    };
    std::thread::scope(|scope| {
        let options = SyncOptions::new().cancel(cancel.clone());
        scope.spawn(move || empty().reconcile_with(&remote, &options).unwrap_err());
        wait_until(&|| file.exists());
        std::thread::sleep(std::time::Duration::from_secs(2));
        assert!(platform::is_open(&file));
        cancel.cancel();
    });
    wait_until(&|| !platform::is_open(&file));
}
