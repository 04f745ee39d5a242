//! Any thread may call a place, and drop it.

use std::thread;

use crate::mock::Mock;
use crate::support::call;

#[test]
fn threads_each_get_their_own_answers() {
    let mock = Mock::new(|request, line| line.answer(200, "", request.action()));
    for files in mock.both() {
        let read = |thread| {
            for name in (0..20).map(|number| format!("packs/{thread}-{number}")) {
                assert!(files.read(&name, None, &call()).unwrap().1.ends_with(name.as_bytes()));
            }
        };
        thread::scope(|scope| (0..8).for_each(|thread| drop(scope.spawn(move || read(thread)))));
    }
}

#[test]
fn a_task_of_tokio_may_make_call_and_drop_a_place() {
    let mock = Mock::answering(200, "", "bytes");
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
        for files in mock.both() {
            assert_eq!(files.read("latest", None, &call()).unwrap().1, b"bytes");
        }
    });
}
