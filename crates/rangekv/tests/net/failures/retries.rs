//! What may pass is tried again, and nothing else.

use std::io::{self, Read};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use rangekv::{
    Cancel, Direction, Error, Options, Remote, Scheme, Secret, ServerOptions, SyncError,
    SyncOptions,
};

use crate::support::{assert_link_error, contents, empty, model, secret, serve, store_of};

/// Relays to `target`, and cuts each connection once the server has sent `bytes`. Counts them.
fn cutting_relay(target: SocketAddr, bytes: u64) -> (SocketAddr, Arc<AtomicU64>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, connections) = (listener.local_addr().unwrap(), Arc::new(AtomicU64::new(0)));
    let count = Arc::clone(&connections);
    thread::spawn(move || {
        for client in listener.incoming().map(Result::unwrap) {
            count.fetch_add(1, Relaxed);
            let server = TcpStream::connect(target).unwrap();
            thread::scope(|scope| {
                scope.spawn(|| {
                    let _ = io::copy(&mut &client, &mut &server);
                    server.shutdown(Shutdown::Both)
                });
                let _ = io::copy(&mut (&server).take(bytes), &mut &client);
                let _ = client.shutdown(Shutdown::Write);
            });
        }
    });
    (address, connections)
}

#[test]
fn a_cut_sync_goes_on_and_its_report_counts_every_attempt() {
    let all = model(0..1000, 1000);
    let (server, _) = serve(&store_of(&all), &ServerOptions::new());
    let (address, connections) = cutting_relay(server.local_addr(), 700_000);
    let (remote, options) = (Remote::tcp(address, &secret()), SyncOptions::new().retries(1));
    let here = empty();
    assert_eq!(here.reconcile_with(&remote, &options).unwrap().received, 1000);

    let folder = tempfile::tempdir().unwrap();
    let made = Options::new().create_new(true);
    let (new, report) = made.replicate(folder.path().join("a"), &remote, None, &options).unwrap();
    assert_eq!((report.received, connections.load(Relaxed)), (1000, 4));
    assert!(contents(&here) == all && contents(&new) == all);
}

#[test]
fn a_first_mirror_that_is_cut_goes_on() {
    let all = model(0..1000, 1000);
    let (server, _) = serve(&store_of(&all), &ServerOptions::new());
    let (address, connections) = cutting_relay(server.local_addr(), 700_000);
    let options = SyncOptions::new().direction(Direction::Mirror).retries(1);
    let (remote, folder) = (Remote::tcp(address, &secret()), tempfile::tempdir().unwrap());
    let (new, report) =
        Options::new().replicate(folder.path().join("a"), &remote, None, &options).unwrap();
    assert_eq!((report.received, connections.load(Relaxed)), (1000, 2));
    assert!(contents(&new) == all);
}

#[test]
fn a_mirrors_delete_limit_holds_over_all_tries() {
    // The first try is sent 400 deletes among 1,000 keys, and is cut. By the next, `more` are gone.
    for (more, refused) in [(100, false), (101, true)] {
        let (copy, source) = (store_of(&model(0..1000, 1)), store_of(&model(0..1000, 1)));
        let remove = |keys| {
            let mut txn = source.write().unwrap();
            model(keys, 0).keys().for_each(|key| txn.remove(key).unwrap());
            txn.commit().unwrap();
        };
        remove(0..400);
        source.insert("large", vec![0; 1_000_000]).unwrap();
        let (server, _) = serve(&source, &ServerOptions::new());
        let (address, _) = cutting_relay(server.local_addr(), 500_000);
        let (changed, once) = (source.clone(), std::sync::Once::new());
        let options = SyncOptions::new().direction(Direction::Mirror).compress(false).retries(1);
        let options = options.on_progress(move |progress| {
            if progress.bytes_received > 200_000 {
                once.call_once(|| {
                    let keys = model(400..400 + more, 0).into_keys().chain([b"large".to_vec()]);
                    keys.for_each(|key| changed.remove(key).unwrap());
                });
            }
        });
        match copy.reconcile_with(&Remote::tcp(address, &secret()), &options) {
            Ok(report) => {
                assert!(!refused && contents(&copy) == contents(&source));
                assert_eq!(report.replaced, 500);
            }
            Err(Error::TooManyDeletes { keys, live, .. }) => {
                assert_eq!((refused, keys, live, copy.len().unwrap()), (true, 501, 1000, 1000));
            }
            Err(error) => panic!("{error}"),
        }
    }
}

#[test]
fn retries_run_out_and_a_diff_lists_no_key_twice() {
    let (server, _) = serve(&store_of(&model(0..60_000, 1)), &ServerOptions::new());
    let (address, connections) = cutting_relay(server.local_addr(), 60);
    let options = SyncOptions::new().compress(false).retries(2);
    assert_link_error!(empty().diff_with(&Remote::tcp(address, &secret()), &options), Closed);
    assert_eq!(connections.load(Relaxed), 3);

    let (address, connections) = cutting_relay(server.local_addr(), 150_000);
    let listing = options.on_difference(|_| {});
    assert_link_error!(empty().diff_with(&Remote::tcp(address, &secret()), &listing), Closed);
    assert_eq!(connections.load(Relaxed), 1);
}

#[test]
fn a_wrong_secret_or_scheme_is_tried_once() {
    let (server, _) = serve(&empty(), &ServerOptions::new());
    let (address, connections) = cutting_relay(server.local_addr(), u64::MAX);
    let (options, stranger) = (SyncOptions::new().retries(3), Secret::generate().unwrap());
    assert_link_error!(
        empty().reconcile_with(&Remote::tcp(address, &stranger), &options),
        WrongSecret
    );
    let other = Options::new().scheme(Scheme::ristretto()).temporary().unwrap();
    let refused = other.reconcile_with(&Remote::tcp(address, &secret()), &options);
    assert!(matches!(refused, Err(Error::Sync(SyncError::Scheme { .. }))));
    assert_eq!(connections.load(Relaxed), 2);
}

#[test]
#[cfg_attr(windows, ignore = "its script needs a Unix shell")]
fn a_command_is_run_again_only_if_its_failure_may_pass() {
    for (ending, runs) in [
        ("echo 'connect to host db1: Connection refused' >&2; exit 255", 2),
        ("echo 'me@db1: Permission denied (publickey).' >&2; exit 255", 1),
        ("echo 'there is no store at a.rkv' >&2; exit 2", 1),
        ("exit 127", 1),
    ] {
        let folder = tempfile::tempdir().unwrap();
        let mut command = Command::new("sh");
        command.args(["-c", &format!("echo >> runs; {ending}")]).current_dir(&folder);
        let options = SyncOptions::new().retries(1);
        empty().reconcile_with(&Remote::command(command), &options).unwrap_err();
        assert_eq!(std::fs::read(folder.path().join("runs")).unwrap().len(), runs, "{ending}");
    }
}

#[test]
fn a_busy_store_is_tried_again_until_a_cancellation() {
    let there = Options::new().lock_timeout(Duration::ZERO).temporary().unwrap();
    let (_server, remote) = serve(&there, &ServerOptions::new());
    let (here, cancel, import) = (store_of(&model(0..1, 1)), Cancel::new(), there.write().unwrap());
    let options = SyncOptions::new().retries(u32::MAX);
    thread::scope(|scope| {
        let patient = scope.spawn(|| here.reconcile_with(&remote, &options));
        let stopped =
            scope.spawn(|| here.reconcile_with(&remote, &options.clone().cancel(cancel.clone())));
        thread::sleep(Duration::from_millis(500));
        cancel.cancel();
        assert!(matches!(stopped.join().unwrap(), Err(Error::Sync(SyncError::Cancelled))));
        drop(import);
        assert_eq!(patient.join().unwrap().unwrap().sent, 1);
    });
}
