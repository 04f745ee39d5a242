//! A hub's metrics, against what its clients report.

use rangekv::{
    Access, Remote, Report, Rights, Secret, Server, ServerOptions, SyncOptions, Version,
};

use super::{get, ws};
use crate::server::stalled_during;
use crate::support::{MINUTE, empty, eventually, model, secret, serve, store_of};

pub fn value(server: &Server, series: &str) -> f64 {
    let (text, start) = (server.metrics(), format!("rangekv_serve_{series} "));
    text.lines().find_map(|line| line.strip_prefix(&start)).expect(series).parse().unwrap()
}

#[track_caller]
fn await_values(server: &Server, expected: &[(&str, u64)]) {
    for (series, expected) in expected {
        eventually(|| value(server, series) >= *expected as f64);
        assert_eq!(value(server, series), *expected as f64, "{series}");
    }
}

#[test]
fn the_counters_add_up_to_what_the_clients_saw() {
    let (hub, mut access, nobody) =
        (store_of(&model(0..100, 100)), Access::new(), Secret::generate().unwrap());
    access
        .add("ada \"the\" first", &secret(), Rights::new().read_every_tree("").write_every_tree(""))
        .unwrap();
    access.add("nobody", &nobody, Rights::new()).unwrap();
    let options = ServerOptions::new().metrics_listen("127.0.0.1:0");
    let server = options.start_with_access(&hub, "127.0.0.1:0", &access).unwrap();
    let (address, metrics) = (server.local_addr(), server.metrics_addr().unwrap());

    let here = store_of(&model(90..130, 100));
    here.write()
        .and_then(|mut it| {
            it.insert_at("early", "", Version::from_micros(1 << 62)).and_then(|_| it.commit())
        })
        .unwrap();
    let Report { bytes_sent, bytes_received, .. } = here.reconcile(&ws(address)).unwrap();
    await_values(
        &server,
        &[
            ("sent_bytes_total", bytes_received),
            ("received_bytes_total", bytes_sent),
            ("sent_records_total", 90),
            ("received_records_total", 30),
            ("held_back_records_total", 1),
            ("held_back_records", 1),
            ("clients", 2),
        ],
    );
    let series = |text: String| {
        Vec::from_iter(text.lines().map(|it| it.rsplit_once(' ').unwrap().0.to_owned()))
    };
    let before = series(get(metrics, "/metrics").1);

    here.diff(&ws(address)).unwrap();
    empty().reconcile(&Remote::tcp(address, &nobody)).unwrap_err();
    empty().reconcile(&Remote::tcp(address, &Secret::generate().unwrap())).unwrap_err();
    super::answer_to(address, "\x16 not this protocol");
    await_values(
        &server,
        &[
            ("syncs_total{outcome=\"complete\"}", 1),
            ("syncs_total{outcome=\"diff\"}", 1),
            ("syncs_total{outcome=\"denied\"}", 1),
            ("sync_duration_seconds_count", 3),
            ("sync_duration_seconds_bucket{le=\"1800\"}", 3),
            ("refusals_total{reason=\"rights\"}", 1),
            ("refusals_total{reason=\"secret\"}", 1),
            ("refusals_total{reason=\"request\"}", 1),
            ("unsynced_clients", 1),
            ("healthy", 1),
        ],
    );
    assert!(value(&server, "store_bytes") > 13_000.0);
    let (status, text) = get(metrics, "/metrics");
    assert!(status == 200 && !text.contains("ada") && series(text) == before);

    // That port takes no link.
    empty().reconcile(&ws(metrics)).unwrap_err();
    empty().reconcile(&Remote::tcp(metrics, &secret())).unwrap_err();
    server.shutdown();
    std::net::TcpListener::bind(metrics).unwrap();
}

#[test]
fn followers_and_the_queue_show_while_they_last() {
    let (server, remote) =
        serve(&store_of(&model(0..10, 10)), &ServerOptions::new().max_clients(1));
    let here = empty();
    let follower = here.follow(&remote, &SyncOptions::new()).unwrap();
    follower.wait_first_sync(MINUTE).unwrap();
    here.insert("key", model(0..1, 5000).pop_first().unwrap().1).unwrap();
    follower.wait_synced(MINUTE).unwrap();
    await_values(
        &server,
        &[("followers", 1), ("received_records_total", 1), ("sent_records_total", 10)],
    );
    assert!(value(&server, "received_bytes_total") > 5000.0);
    drop(follower);
    eventually(|| value(&server, "followers") == 0.0);

    std::thread::scope(|scope| {
        let meanwhile = || {
            scope.spawn(|| empty().reconcile(&remote).unwrap());
            await_values(&server, &[("running_syncs", 1), ("queued_syncs", 1)]);
        };
        stalled_during(&remote, meanwhile).unwrap();
    });
    eventually(|| value(&server, "running_syncs") + value(&server, "queued_syncs") == 0.0);
}
