//! A WebSocket does all that a TCP link does, whatever is in its way.

use std::sync::{Arc, Mutex};
use std::thread;

use rangekv::{
    Access, Error, Remote, Rights, Secret, Server, ServerOptions, SyncError, SyncOptions,
};

use super::certificates::behind_tls;
use super::proxies::{Proxy, reframing};
use super::ws;
use crate::server::stalled_during;
use crate::support::{
    MINUTE, assert_link_error, contents, empty, eventually, model, secret, serve, store_of,
};

/// Each way to reach `server`, with the proxy that it needs.
fn ways_to(server: &Server) -> [(Option<Proxy>, Remote); 3] {
    let hub = server.local_addr();
    let (reframing, (tls, secure)) = (reframing(hub, |_| {}), behind_tls(hub));
    let reframed = ws(reframing.address);
    [(None, ws(hub)), (Some(reframing), reframed), (Some(tls), secure)]
}

#[test]
fn both_sides_end_with_the_union_of_small_and_large_values() {
    for way in 0..3 {
        let ours =
            [model(0..2000, 100), model(9000..9002, 2 << 20)].into_iter().flatten().collect();
        let theirs =
            [model(1000..3000, 100), model(9002..9004, 2 << 20)].into_iter().flatten().collect();
        let (here, there) = (store_of(&ours), store_of(&theirs));
        let (server, tcp) = serve(&there, &ServerOptions::new());
        let ways = ways_to(&server);
        let report = here.reconcile(&ways[way].1).unwrap();
        assert_eq!((report.sent, report.received), (1002, 1002));
        let union = ours.into_iter().chain(theirs).collect();
        assert!(contents(&here) == union && contents(&there) == union);
        assert_eq!(here.diff(&tcp).unwrap().total(), 0);
    }
}

#[test]
fn a_paced_sync_is_acknowledged_through_a_proxy_that_changes_the_frames() {
    let (here, there) = (store_of(&model(0..30, 1000)), store_of(&model(30..60, 1000)));
    let (server, _) = serve(&there, &ServerOptions::new());
    let proxy = reframing(server.local_addr(), |_| {});
    here.reconcile_with(&ws(proxy.address), &SyncOptions::new().bandwidth_limit(60_000)).unwrap();
    assert!(contents(&here) == model(0..60, 1000) && contents(&there) == contents(&here));
}

#[test]
fn followers_pass_writes_to_each_other_without_a_new_link() {
    let (server, _) = serve(&empty(), &ServerOptions::new());
    let ways = ways_to(&server);
    // More than wait for their own sockets.
    let stores = [(); 12].map(|()| empty());
    let follow = |(store, way): (&rangekv::Store, &(_, Remote))| {
        store.follow(&way.1, &SyncOptions::new()).unwrap()
    };
    let followers = Vec::from_iter(stores.iter().zip(ways.iter().cycle()).map(follow));
    // A hub that sleeps on input which it has already read would be woken by a ping, after 25 seconds.
    let before_a_ping = MINUTE / 3;
    followers.iter().for_each(|follower| follower.wait_first_sync(before_a_ping).unwrap());
    for (number, (store, follower)) in (0..).zip(stores.iter().zip(&followers)) {
        let (key, value) = model(number..number + 1, 10 << number).pop_first().unwrap();
        store.insert(key, value).unwrap();
        follower.wait_synced(before_a_ping).unwrap();
    }
    let written_at = std::time::Instant::now();
    eventually(|| stores.iter().all(|store| store.len().unwrap() == 12));
    assert!(written_at.elapsed() < before_a_ping);
    assert!(stores.iter().all(|store| contents(store) == contents(&stores[0])));
    assert!(ways.iter().flat_map(|way| &way.0).all(|proxy| proxy.connections() == 4));
}

#[test]
fn secrets_and_rights_hold() {
    let mut access = Access::new();
    access.add("reader", &secret(), Rights::new().read("", "key/0000000")).unwrap();
    let server = ServerOptions::new()
        .start_with_access(&store_of(&model(0..20, 10)), "127.0.0.1:0", &access)
        .unwrap();
    let ways = ways_to(&server);
    for (_, remote) in &ways {
        assert_eq!(
            empty().reconcile_with(remote, &SyncOptions::new().granted(true)).unwrap().received,
            10
        );
        // It is still sending when it is refused.
        let refused = store_of(&model(0..2000, 1000)).reconcile(remote);
        assert!(matches!(refused, Err(Error::Sync(SyncError::Denied { .. }))), "{refused:?}");
    }
    let mut others = Access::new();
    others.add("reader", &Secret::generate().unwrap(), Rights::new()).unwrap();
    server.set_access(&others);
    for (_, remote) in &ways {
        assert_link_error!(empty().reconcile(remote), WrongSecret);
    }
}

#[test]
fn a_full_server_says_that_it_is_busy() {
    let (server, tcp) =
        serve(&store_of(&model(0..10, 10)), &ServerOptions::new().max_clients(1).max_queued(0));
    let ways = ways_to(&server);
    let try_all = || {
        thread::scope(|scope| {
            for (_, remote) in &ways {
                scope.spawn(move || assert_link_error!(empty().reconcile(remote), Busy));
            }
        })
    };
    stalled_during(&tcp, try_all).unwrap();
}

#[test]
fn a_proxy_can_read_and_change_nothing() {
    let there = empty();
    there.insert("the key", "the value").unwrap();
    let (server, _) = serve(&there, &ServerOptions::new().compress(false));
    let (seen, its) = {
        let seen = Arc::new(Mutex::new(Vec::new()));
        (Arc::clone(&seen), seen)
    };
    let reading =
        reframing(server.local_addr(), move |bytes| its.lock().unwrap().extend_from_slice(bytes));
    assert_eq!(empty().reconcile(&ws(reading.address)).unwrap().received, 1);
    let seen = String::from_utf8_lossy(&seen.lock().unwrap()).into_owned();
    assert!(seen.starts_with("RKV") && !seen.contains("the key") && !seen.contains("the value"));

    let flip = |bytes: &mut [u8]| bytes[10] ^= u8::from(!bytes.starts_with(b"RKV"));
    let (changing, here) = (
        reframing(server.local_addr(), move |it| {
            if it.len() > 10 {
                flip(it)
            }
        }),
        empty(),
    );
    assert_link_error!(here.reconcile(&ws(changing.address)), Tampered);
    assert!(here.is_empty().unwrap());
}
