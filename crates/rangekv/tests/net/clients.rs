//! A hub's list of its clients, and their second secrets.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use rangekv::{
    Access, ClientStatus, Direction, Error, HoldReason, Options, Remote, Rights, Secret, Server,
    ServerOptions, Store, SyncOptions, Version, Warning,
};

use crate::support::{MINUTE, assert_link_error, empty, eventually, model, store_of};
use crate::tapped_disk::{Call, TappedDisk};

fn secret_of(name: &str) -> Secret {
    Secret::new(format!("the secret of the client {name}")).unwrap()
}

fn access_for(names: &[&str]) -> Access {
    let (mut access, rights) = (Access::new(), Rights::new().read("", "").write("", ""));
    names.iter().for_each(|name| access.add(name, &secret_of(name), rights.clone()).unwrap());
    access
}

fn start(hub: &Store, options: &ServerOptions, names: &[&str]) -> Server {
    options.start_with_access(hub, "127.0.0.1:0", &access_for(names)).unwrap()
}

fn remote(server: &Server, name: &str) -> Remote {
    Remote::tcp(server.local_addr(), &secret_of(name))
}

fn granted() -> SyncOptions {
    SyncOptions::new().trees([""])
}

fn names(hub: &Store) -> Vec<String> {
    hub.clients().unwrap().into_iter().map(|client| client.name).collect()
}

#[track_caller]
fn await_client(hub: &Store, name: &str, holds: impl Fn(&ClientStatus) -> bool) -> ClientStatus {
    let find = || hub.clients().unwrap().into_iter().find(|it| it.name == name && holds(it));
    let mut found = None;
    eventually(|| {
        found = find();
        found.is_some()
    });
    found.unwrap()
}

/// Options whose clock is as many days ahead as the counter says.
fn with_days(days: &Arc<AtomicU64>) -> Options {
    let days = Arc::clone(days);
    Options::new()
        .clock(move || SystemTime::now() + Duration::from_secs(days.load(SeqCst) * 86_400))
}

#[test]
fn only_a_sync_that_ends_counts_and_the_list_outlasts_the_server() {
    let folder = tempfile::tempdir().unwrap();
    let hub = Store::open(folder.path().join("hub")).unwrap();
    hub.insert("key", "value").unwrap();
    let all = ["denied", "diff", "mirror", "never", "old", "older", "sync"];
    let (server, began) =
        (start(&hub, &ServerOptions::new(), &all), Version::from(SystemTime::now()));
    assert_eq!(names(&hub), all);

    let copy = empty();
    copy.reconcile_with(&remote(&server, "sync"), &granted()).unwrap();
    copy.diff_with(&remote(&server, "diff"), &granted()).unwrap();
    let mirror = granted().direction(Direction::Mirror).max_delete(0);
    copy.reconcile_with(&remote(&server, "mirror"), &mirror).unwrap();
    copy.reconcile(&remote(&server, "denied")).unwrap_err();
    copy.reconcile_with(&remote(&server, "old"), &granted().seed(1).offer_protocol_2(true))
        .unwrap();
    copy.reconcile_with(&remote(&server, "older"), &granted().seed(1)).unwrap();
    await_client(&hub, "older", |it| it.last_sync.is_some());
    drop((server, hub));

    let hub = Options::new().read_only(true).open(folder.path().join("hub")).unwrap();
    let since = |at: Option<Version>| at.is_some_and(|at| at >= began);
    let clients = hub.clients().unwrap();
    let seen = clients
        .iter()
        .map(|it| (since(it.last_contact), since(it.last_sync), it.release.as_deref()));
    let ours = Some(env!("CARGO_PKG_VERSION"));
    assert_eq!(
        Vec::from_iter(seen),
        [
            (true, false, None),
            (true, false, ours),
            (true, true, ours),
            (false, false, None),
            (true, true, Some("0.2")),
            (true, true, Some("0.1")),
            (true, true, ours),
        ]
    );
    assert_eq!(
        (hub.len().unwrap(), hub.tree_names().unwrap().len()),
        (1, copy.tree_names().unwrap().len())
    );
    assert_eq!(copy.clients().unwrap(), []);
}

#[test]
fn a_purge_names_those_that_have_not_synced_since() {
    let (days, warnings) = (Arc::<AtomicU64>::default(), Arc::new(Mutex::new(Vec::new())));
    let told = Arc::clone(&warnings);
    let hub = with_days(&days)
        .on_warning(move |it| told.lock().unwrap().push(it.clone()))
        .temporary()
        .unwrap();
    let server = start(&hub, &ServerOptions::new(), &["away", "back", "live", "never", "revoked"]);
    let device = || with_days(&days).temporary().unwrap();
    let sync = |name| {
        let now = hub.clocks().unwrap().wall;
        device().reconcile_with(&remote(&server, name), &granted()).unwrap();
        await_client(&hub, name, |it| it.last_sync >= Some(now));
    };
    for name in ["away", "back", "revoked"] {
        sync(name);
    }
    days.store(40, SeqCst);
    sync("back");
    let follower = device().follow(&remote(&server, "live"), &granted()).unwrap();
    await_client(&hub, "live", |it| it.is_following && it.last_sync == it.last_contact);
    server.set_access(&access_for(&["away", "back", "live", "never"]));

    let stale = |purge: &dyn Fn()| {
        purge();
        match &Vec::from_iter(warnings.lock().unwrap().drain(..))[..] {
            [Warning::StaleClients { clients, .. }] => clients.join(" "),
            other => panic!("{other:?}"),
        }
    };
    let month_ago = Version::from(SystemTime::now() + Duration::from_secs(10 * 86_400));
    assert_eq!(stale(&|| drop(hub.purge_all_trees(month_ago).unwrap())), "away never");
    assert_eq!(
        stale(&|| {
            hub.purge(hub.clocks().unwrap().wall).unwrap();
        }),
        "away back never"
    );
    drop(follower);
    await_client(&hub, "live", |it| !it.is_following);
    assert_eq!(
        stale(&|| {
            hub.purge(hub.clocks().unwrap().wall).unwrap();
        }),
        "away back live never"
    );

    // A client that was taken out by mistake has lost nothing.
    server.set_access(&access_for(&["revoked"]));
    assert!(await_client(&hub, "revoked", |_| true).last_sync.is_some() && names(&hub).len() == 1);
}

#[test]
fn a_follower_of_a_server_that_has_crashed_does_not_pass_for_one_in_step() {
    let (folder, days) = (tempfile::tempdir().unwrap(), Arc::<AtomicU64>::default());
    let hub = empty();
    let server = start(&hub, &ServerOptions::new(), &["live"]);
    let _follower = empty().follow(&remote(&server, "live"), &granted()).unwrap();
    await_client(&hub, "live", |it| it.is_following);
    hub.backup(folder.path().join("copy")).unwrap();

    days.store(2, SeqCst);
    let copy = with_days(&days).open(folder.path().join("copy")).unwrap();
    let live = await_client(&copy, "live", |_| true);
    assert!(
        !live.is_following && !live.has_synced_since(Version::from(SystemTime::now() + MINUTE))
    );
    assert_eq!(
        [copy.forget_client("live").unwrap(), copy.forget_client("live").unwrap()],
        [true, false]
    );
    assert_eq!(copy.clients().unwrap(), []);
}

#[test]
fn what_is_held_back_shows_until_it_is_settled_though_it_is_not_sent_again() {
    let check = |write: &rangekv::IncomingWrite<'_>| match write.value {
        Some(b"bad") => Err("not that".to_owned()),
        _ => Ok(()),
    };
    let (hub, device) = (empty(), empty());
    let server = start(&hub, &ServerOptions::new().check(check), &["ada", "bob"]);
    let held_after_a_sync = || {
        let now = hub.clocks().unwrap().wall;
        let report = device.reconcile_with(&remote(&server, "ada"), &granted()).unwrap();
        let ada = await_client(&hub, "ada", |it| it.last_sync >= Some(now));
        assert_eq!(ada.held_back, report.held_back);
        Vec::from_iter(ada.held.iter().map(|it| (it.key.to_vec(), it.reason, it.message.clone())))
    };
    device.insert("order", "bad").unwrap();
    for _ in 0..2 {
        assert_eq!(
            held_after_a_sync(),
            [(b"order".into(), HoldReason::Rejected, Some("not that".into()))]
        );
    }
    device.insert("order", "good").unwrap();
    assert_eq!(held_after_a_sync(), []);

    let _follower = device.follow(&remote(&server, "bob"), &granted()).unwrap();
    await_client(&hub, "bob", |it| it.is_following);
    device.insert("other", "bad").unwrap();
    await_client(&hub, "bob", |it| it.held_back == 1 && *it.held[0].key == *b"other");
    device.insert("other", "good").unwrap();
    await_client(&hub, "bob", |it| it.held_back == 0 && it.held.is_empty());
}

#[test]
fn many_syncs_cost_few_commits_and_wait_for_no_disk_and_no_writer() {
    let (folder, disk) = (tempfile::tempdir().unwrap(), TappedDisk::default());
    let hub = disk.under(Options::new()).open(folder.path().join("hub")).unwrap();
    let (server, device) = (start(&hub, &ServerOptions::new(), &["ada"]), empty());
    let (remote, pull) = (remote(&server, "ada"), granted().direction(Direction::Pull));
    disk.take_calls();
    let (started, mut last) = (Instant::now(), Version::default());
    for _ in 0..300 {
        last = hub.clocks().unwrap().wall;
        device.reconcile_with(&remote, &pull).unwrap();
    }
    let (calls, seconds) = (disk.take_calls(), started.elapsed().as_secs() as usize);
    let count = |kind: fn(&Call) -> bool| calls.iter().filter(|call| kind(call)).count();
    assert!(count(|it| *it == Call::Sync) <= 4 + seconds / 4, "{calls:?}");
    assert!(count(|it| matches!(it, Call::Write(_))) <= 100 + 5 * seconds, "{calls:?}");

    let writing = hub.write().unwrap();
    device.reconcile_with(&remote, &pull).unwrap();
    drop((writing, server));
    assert!(hub.clients().unwrap()[0].last_sync > Some(last));
}

#[test]
fn no_list_raises_a_format_or_writes_to_a_read_only_server() {
    let folder = tempfile::tempdir().unwrap();
    for (format, read_only) in [(1, false), (2, false), (3, true)] {
        let path = folder.path().join(format.to_string());
        let hub = Options::new().format(format).open(&path).unwrap();
        let before = std::fs::read(&path).unwrap();
        let server = start(&hub, &ServerOptions::new().read_only(read_only), &["ada"]);
        empty()
            .reconcile_with(&remote(&server, "ada"), &granted().direction(Direction::Pull))
            .unwrap();
        server.shutdown();
        assert_eq!(
            (hub.format().unwrap(), std::fs::read(&path).unwrap() == before),
            (format, format != 2)
        );
        match format {
            1 => assert!(matches!(hub.clients(), Err(Error::NeedsUpgrade { .. }))),
            _ => assert_eq!(names(&hub).len(), usize::from(!read_only)),
        }
        hub.purge(Version::from_micros(1)).unwrap();
    }
}

#[test]
fn two_servers_with_their_own_files_keep_each_others_clients() {
    let (folder, hub) = (tempfile::tempdir().unwrap(), empty());
    let serve = |file: &str, names: &[&str]| {
        let entry = |name: &&str| {
            let _ = secret_of(name).write_new(folder.path().join(name));
            format!("[client.{name}]\nsecret-file = '{name}'\n")
        };
        std::fs::write(folder.path().join(file), String::from_iter(names.iter().map(entry)))
            .unwrap();
        let access = Access::read(folder.path().join(file)).unwrap();
        ServerOptions::new().start_with_access(&hub, "127.0.0.1:0", &access).unwrap().shutdown();
    };
    serve("one.toml", &["ada", "bob"]);
    serve("two.toml", &["cy"]);
    assert_eq!(names(&hub), ["ada", "bob", "cy"]);
    serve("one.toml", &["bob"]);
    assert_eq!(names(&hub), ["bob", "cy"]);
}

#[test]
fn a_secret_is_changed_with_a_follower_connected_all_along() {
    let (folder, hub, device) = (tempfile::tempdir().unwrap(), store_of(&model(0..1, 1)), empty());
    for name in ["old", "new"] {
        secret_of(name).write_new(folder.path().join(format!("{name}.key"))).unwrap();
    }
    let with = |files: &str| {
        let text = format!("[client.ada]\nsecret-file = {files}\nread = [{{}}]\nwrite = [{{}}]");
        std::fs::write(folder.path().join("access.toml"), text).unwrap();
        Access::read(folder.path().join("access.toml"))
    };
    let server = ServerOptions::new()
        .start_with_access(&hub, "127.0.0.1:0", &with("'old.key'").unwrap())
        .unwrap();
    let old = device.follow(&remote(&server, "old"), &granted()).unwrap();
    await_client(&hub, "ada", |it| it.is_following);

    server.set_access(&with("['old.key', 'new.key']").unwrap());
    let (began, new) =
        (hub.clocks().unwrap().wall, device.follow(&remote(&server, "new"), &granted()).unwrap());
    let ada = await_client(&hub, "ada", |it| it.last_sync >= Some(began));
    assert_eq!(ada.secret_file.as_deref(), Some("old.key"), "it is still in use");
    old.wait_synced(MINUTE).unwrap();
    assert!(old.status().last_error.is_none());
    drop(old);
    assert!(
        await_client(&hub, "ada", |it| it.secret_file.as_deref() == Some("new.key")).is_following
    );

    server.set_access(&with("['new.key']").unwrap());
    device.insert("key", "value").unwrap();
    new.wait_synced(MINUTE).unwrap();
    assert!(hub.contains_key("key").unwrap() && new.status().last_error.is_none());
    assert_link_error!(empty().reconcile(&remote(&server, "old")), WrongSecret);

    for files in ["[]", "['new.key', 7]", "['new.key', 'missing.key']"] {
        assert_link_error!(with(files), Access { line: Some(2), .. });
    }
    let mut access = access_for(&["ada", "bob"]);
    assert_link_error!(access.add_secret("ada", &secret_of("bob")), Access { .. });
    assert_link_error!(access.add_secret("cy", &secret_of("cy")), Access { .. });
}

#[test]
fn a_mirror_that_its_limit_refuses_has_not_synced() {
    for (is_known, deleted) in [(true, 200), (false, 200), (false, 300)] {
        let (hub, mirror) = (store_of(&model(0..300, 1)), store_of(&model(0..300, 1)));
        let server = start(&hub, &ServerOptions::new(), &["first", "mirror"]);
        let options = granted().direction(Direction::Mirror);
        if is_known {
            hub.insert("news", "").unwrap();
            mirror.reconcile_with(&remote(&server, "first"), &options).unwrap();
        }
        match deleted {
            300 => drop(hub.evict(..).unwrap()),
            _ => model(0..deleted, 1).keys().for_each(|key| hub.remove(key).unwrap()),
        }
        let refused = mirror.reconcile_with(&remote(&server, "mirror"), &options);
        assert!(matches!(refused, Err(Error::TooManyDeletes { .. })), "{refused:?}");
        server.shutdown();
        let listed = await_client(&hub, "mirror", |_| true);
        assert!(
            listed.last_contact.is_some() && listed.last_sync.is_none(),
            "{is_known} {deleted}"
        );
    }
}

#[test]
fn a_sync_of_one_direction_says_nothing_of_the_other() {
    let (hub, device) = (empty(), empty());
    let server = start(&hub, &ServerOptions::new(), &["ada", "gateway"]);
    let sync = |name, direction| {
        let now = hub.clocks().unwrap().wall;
        device.reconcile_with(&remote(&server, name), &granted().direction(direction)).unwrap();
        let listed = await_client(&hub, name, |it| it.last_sync >= Some(now));
        (listed.has_synced_since(now), listed.held_back)
    };
    device.insert_at("early", "", Version::from_micros(1 << 62)).unwrap();
    assert_eq!(sync("ada", Direction::Both), (true, 1));
    assert_eq!(sync("ada", Direction::Pull), (true, 1));
    device.evict(..).unwrap();
    assert_eq!(sync("ada", Direction::Push), (false, 0));
    assert_eq!(sync("gateway", Direction::Push), (true, 0));
}

#[test]
fn a_time_from_a_fast_clock_counts_as_none() {
    let days = Arc::new(AtomicU64::new(400));
    let hub = with_days(&days).temporary().unwrap();
    let server = start(&hub, &ServerOptions::new(), &["ada"]);
    empty().reconcile_with(&remote(&server, "ada"), &granted()).unwrap();
    await_client(&hub, "ada", |it| it.last_sync.is_some());
    days.store(0, SeqCst);
    assert!(!hub.clients().unwrap()[0].has_synced_since(Version::from_micros(1)));
}

#[test]
#[cfg_attr(windows, ignore = "it replaces a file that is open")]
fn a_backup_in_the_stores_place_gets_the_clients_that_came_since() {
    let folder = tempfile::tempdir().unwrap();
    let [path, backup] = ["hub", "backup"].map(|name| folder.path().join(name));
    let hub = Store::open(&path).unwrap();
    let server = start(&hub, &ServerOptions::new(), &["ada"]);
    hub.backup(&backup).unwrap();
    server.set_access(&access_for(&["ada", "bob"]));
    std::fs::rename(backup, &path).unwrap();
    await_client(&Store::open(&path).unwrap(), "bob", |_| true);
}
