//! What someone on the path of a TCP link can and cannot do.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::sync::mpsc;

use rangekv::{Remote, Secret, ServerOptions};

use crate::support::{assert_link_error, contents, empty, model, relay, serve, store_of};

#[test]
fn neither_keys_nor_values_can_be_read_on_the_wire() {
    let (here, there) = (empty(), empty());
    here.insert("plain key going up", "plain value going up").unwrap();
    there.insert("plain key going down", "plain value going down").unwrap();
    let (server, _) = serve(&there, &ServerOptions::new());
    let (remote, recording) = relay(server.local_addr(), None);
    assert_eq!(here.reconcile(&remote).unwrap().received, 1);
    let [up, down] = recording.join().unwrap();
    assert!(![up, down].concat().windows(5).any(|window| window == b"plain"));
}

#[test]
fn a_wrong_secret_is_named_on_both_sides_and_the_server_carries_on() {
    let (log, logged) = mpsc::channel();
    let options =
        ServerOptions::new().on_sync(move |_, outcome| drop(log.send(format!("{outcome:?}"))));
    let (server, remote) = serve(&store_of(&model(0..10, 10)), &options);
    let here = empty();
    assert_link_error!(
        here.reconcile(&Remote::tcp(server.local_addr(), &Secret::generate().unwrap())),
        WrongSecret
    );
    assert!(logged.recv().unwrap().contains("WrongSecret"));
    assert_eq!(here.reconcile(&remote).unwrap().received, 10);
}

#[test]
fn an_altered_byte_is_noticed_and_never_stored() {
    let all = model(0..300, 1000);
    let (server, _) = serve(&store_of(&all), &ServerOptions::new());
    let here = empty();
    assert_link_error!(here.reconcile(&relay(server.local_addr(), Some(20)).0), WrongSecret);
    assert_link_error!(here.reconcile(&relay(server.local_addr(), Some(150_000)).0), Tampered);
    let kept = contents(&here);
    assert!(kept.len() < 150 && kept.iter().all(|(key, value)| all[key] == *value));
}

#[test]
fn a_recorded_sync_cannot_be_played_again() {
    let (first, _) = serve(&empty(), &ServerOptions::new());
    let (remote, recording) = relay(first.local_addr(), None);
    store_of(&model(0..10, 10)).reconcile(&remote).unwrap();
    let [up, _] = recording.join().unwrap();

    let there = empty();
    let (second, _) = serve(&there, &ServerOptions::new());
    let mut socket = TcpStream::connect(second.local_addr()).unwrap();
    socket.write_all(&up).unwrap();
    let replied = io::copy(&mut (&socket).take(1000), &mut io::sink()).unwrap();
    assert_eq!(replied, 53, "only the handshake's reply");
    assert!(there.is_empty().unwrap());
}
