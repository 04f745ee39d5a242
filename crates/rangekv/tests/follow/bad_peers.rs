//! Frames that break the rules of the live phase change nothing, and end the link.

use rangekv::{Direction, Error, LiveSession, SyncError, SyncOptions};

use crate::pair::*;
use crate::support::*;

fn push_of(key: &[u8]) -> Vec<u8> {
    [&[PUSH, 1, key.len() as u8 + 1, 0], key, b"\x06\x03red"].concat()
}

#[test]
fn each_is_refused_by_name() {
    let too_many: Vec<u8> = (0..3000_u16)
        .flat_map(|key| [&[0, 4, 0, b'i'], &key.to_be_bytes()[..], &[0]].concat())
        .collect();
    let cases: [(Direction, Vec<Vec<u8>>, &str); 12] = [
        (Direction::Pull, vec![push_of(b"in")], "not asked for"),
        (Direction::Both, vec![push_of(b"out")], "scope"),
        (
            Direction::Both,
            vec![[push_of(b"in"), b"\x01\x02\x00z\x00\x00".to_vec()].concat()],
            "scope",
        ),
        (Direction::Both, vec![[&[PUSH], &too_many[..]].concat()], "oversized"),
        (Direction::Both, vec![b"\x11\x03\x02\x00i\x06".to_vec()], "malformed"),
        (Direction::Both, vec![vec![PUSH], vec![PUSH]], "not asked for"),
        (Direction::Both, vec![vec![ACK, 0, 0, 0, 0, 0]], "acknowledgement of nothing"),
        (Direction::Both, vec![vec![READY, 1]], "out of turn"),
        (Direction::Both, vec![vec![RESYNC], vec![PING]], "out of turn"),
        (Direction::Both, vec![vec![CHECK, 1]], "malformed"),
        (Direction::Both, vec![vec![HELLO]], "malformed"),
        (Direction::Both, vec![vec![]], "malformed"),
    ];
    for (direction, frames, cause) in cases {
        let (here, there) = (empty(), empty());
        let mut pair =
            Pair::live(&here, &there, &SyncOptions::new().direction(direction).prefix("i"));
        let error =
            frames.iter().try_for_each(|frame| pair.theirs.handle_frame(frame)).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}, and not {cause}");
        assert!(there.is_empty().unwrap());

        let farewell = pair.theirs.farewell(&error).unwrap();
        assert!(pair.ours.handle_frame(&farewell).unwrap_err().to_string().contains(cause));
        assert!(matches!(pair.theirs.poll_frame(pair.now), Err(Error::Sync(SyncError::Over))));
    }
}

#[test]
fn options_that_cannot_be_followed_are_refused_at_once() {
    let (store, options) = (empty(), SyncOptions::new);
    for options in
        [options().direction(Direction::Mirror), options().evict(true), options().range("b".."a")]
    {
        let refusals =
            [LiveSession::follow(&store, &options).err(), store.follow(&empty(), &options).err()];
        assert!(
            refusals.iter().all(|it| matches!(it, Some(Error::Sync(SyncError::Options { .. }))))
        );
    }
    assert!(store.follow(std::io::empty(), &options()).is_err());
}
