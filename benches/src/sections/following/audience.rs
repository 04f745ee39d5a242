//! What a write costs a hub whose followers all follow other keys. Two hubs with the same records
//! take turns, one with that crowd and one without, and the figure is the CPU time of each process.

use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use rangekv::{Direction, FollowState, Follower, Options, Store, SyncOptions};

use super::PATIENCE;
use super::hub::HubProcess;
use crate::measure::interleave;
use crate::replicas::Workshop;
use crate::settings::Settings;
use crate::table::{Table, Unit, grouped};

const WRITES: u64 = 50;
const BUSY_WRITES: u64 = 500;
/// Long enough that a hub deals with each write alone.
const PAUSE: Duration = Duration::from_millis(3);
/// So long that no pings fall into the run. They cost the same with or without writes, and are the
/// hub's share of a core while it is idle.
const TIMEOUT: Duration = Duration::from_secs(60 * 60);
/// For what a hub does after the last write.
const AFTERMATH: Duration = Duration::from_millis(20);

/// Where the writes come from.
#[derive(Clone, Copy)]
enum Source {
    Own,
    OwnBusy,
    Sync,
    Push,
    OtherProcess,
}

struct Side {
    hub: HubProcess,
    /// The hub's store, opened in this process.
    beside: Store,
    /// The one follower that both hubs get before the first push. A hub with none at all would not
    /// even look for the commits of other processes.
    device: Option<(Store, Follower)>,
    /// What all written keys start with. It lies among the crowd's prefixes.
    prefix: String,
}

/// The tree and the prefix of one of the crowd. Every fourth has a tree of its own.
fn place(number: u64) -> (String, String) {
    let tree = if number % 4 == 3 { format!("tree{number}") } else { String::new() };
    (tree, format!("device/{number:05}/"))
}

pub fn run(settings: &Settings, workshop: &Workshop, table: &mut Table) -> Result<()> {
    let files = [workshop.full(settings.records)?, workshop.full(settings.records)?];
    let mut sides = Vec::new();
    for file in &files {
        let beside = file.open()?;
        // So little that the written keys share their leaves with those of many followers.
        for (tree, prefix) in (0..settings.followers).map(place) {
            beside.open_tree(tree)?.insert(prefix, [0; 100])?;
        }
        let prefix = format!("device/{:05}-", settings.followers / 2);
        sides.push(Side { hub: HubProcess::start(file, TIMEOUT)?, beside, device: None, prefix });
    }
    let follow = |(tree, prefix)| {
        sides[0].hub.follower(&SyncOptions::new().trees([tree]).prefix(prefix).timeout(TIMEOUT))
    };
    let crowd = (0..settings.followers).map(place).map(follow).collect::<Result<Vec<_>>>()?;
    thread::sleep(Duration::from_secs(2));

    for (source, write) in [
        (Source::Own, "its own write"),
        (Source::OwnBusy, "its own write among others"),
        (Source::Sync, "a device's sync of one write"),
        (Source::Push, "a device's push"),
        (Source::OtherProcess, "another process's write"),
    ] {
        let count = grouped(settings.followers);
        let work = format!("a hub's CPU for {write}, with {count} followers of other keys");
        let sample = |side: usize, _| sides[side].seconds_per_write(source);
        let seconds = interleave(settings, &work, Unit::Seconds, &["crowd", "alone"], sample)?;
        table.compare(&work, "the same without them", Unit::Seconds, &seconds);
    }
    let is_live = |(_, follower): &(_, Follower)| follower.status().state == FollowState::Live;
    ensure!(crowd.iter().all(is_live), "a follower has lost its link");
    drop(crowd);
    sides.into_iter().try_for_each(|side| side.hub.end())
}

impl Side {
    fn seconds_per_write(&mut self, source: Source) -> Result<f64> {
        let prefix = format!("{}{}/", self.prefix, source as u8);
        let options = SyncOptions::new().trees([""]).prefix(&prefix);
        if let (Source::Push, None) = (source, &self.device) {
            self.device = Some(self.hub.follower(&options)?);
        }
        let (visitor, push) = (Options::new().temporary()?, options.direction(Direction::Push));
        let (mut writes, before) = (WRITES, self.hub.ask("cpu")?);
        let paced = |write: &dyn Fn(String) -> Result<()>| {
            (0..WRITES).try_for_each(|number| {
                write(format!("{prefix}{number}")).map(|()| thread::sleep(PAUSE))
            })
        };
        match (source, &self.device) {
            (Source::Own, _) => {
                self.hub.ask(&format!("write {prefix} {WRITES} {}", PAUSE.as_micros()))?;
            }
            (Source::OwnBusy, _) => {
                writes = BUSY_WRITES;
                self.hub.ask(&format!("write {prefix} {writes} 0"))?;
            }
            (Source::Sync, _) => paced(&|key| {
                visitor.insert(key, [1; 100])?;
                let sent = visitor.reconcile_with(&self.hub.remote, &push)?.sent;
                ensure!(sent == 1, "a sync has not brought its write");
                Ok(())
            })?,
            (Source::Push, Some((store, follower))) => {
                paced(&|key| Ok(store.insert(key, [1; 100])?))?;
                follower.wait_synced(PATIENCE)?;
            }
            (Source::Push | Source::OtherProcess, _) => {
                paced(&|key| Ok(self.beside.insert(key, [1; 100])?))?;
            }
        }
        thread::sleep(AFTERMATH);
        Ok((self.hub.ask("cpu")? - before) / writes as f64)
    }
}
