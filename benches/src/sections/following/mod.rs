//! Following over authenticated TCP on loopback: one link here, and a crowd of them in `hub` and
//! `audience`.

mod audience;
pub mod hub;

use std::ops::Range;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rangekv::{Follower, Remote, Secret, Server, Store, SyncOptions};

use crate::data::Shape;
use crate::machine;
use crate::measure::{interleave, median, timed};
use crate::replicas::{Workshop, check_equal};
use crate::settings::{Row, Settings};
use crate::table::{Table, Unit, grouped};

pub const ROWS: [Row; 5] =
    [Row::FollowLatency, Row::FollowWriter, Row::FollowIdle, Row::FollowHub, Row::FollowAudience];
const INSERTS: u64 = 1000;
const PATIENCE: Duration = Duration::from_secs(120);
const IDLE_TIME: Duration = Duration::from_secs(5);

/// Two equal stores, of which the writer's follows the other.
struct Pair<'a> {
    writer: &'a Store,
    peer: &'a Store,
    remote: Remote,
    /// How many records each has.
    records: u64,
}

pub fn run(settings: &Settings, workshop: &Workshop) -> Result<Table> {
    let caption = format!("{} records, with both stores on one disk.", grouped(settings.records));
    let mut table = Table::of_comparisons(caption);
    let files = [workshop.full(settings.records)?, workshop.full(settings.records)?];
    let (writer, peer, secret) = (files[0].open()?, files[1].open()?, Secret::generate()?);
    let server = Server::start(&peer, "127.0.0.1:0", &secret)?;
    let remote = Remote::tcp(server.local_addr(), &secret);
    let mut pair = Pair { writer: &writer, peer: &peer, remote, records: settings.records };
    if settings.wants(Row::FollowLatency) {
        pair.latency(settings, &mut table)?;
    }
    if settings.wants(Row::FollowWriter) {
        pair.writer_rate(settings, &mut table)?;
    }
    if settings.wants(Row::FollowIdle) {
        let (_follower, before) = (pair.follow()?, machine::cpu_seconds());
        thread::sleep(IDLE_TIME);
        let share = (machine::cpu_seconds() - before) / IDLE_TIME.as_secs_f64();
        table.push(["an idle link's share of a core, both ends".to_owned(), percent(share)]);
    }
    drop(server);
    if settings.wants(Row::FollowHub) {
        hub::run(settings, &files[1], &mut table)?;
    }
    if settings.wants(Row::FollowAudience) {
        audience::run(settings, workshop, &mut table)?;
    }
    Ok(table)
}

impl Pair<'_> {
    fn follow(&self) -> Result<Follower> {
        let follower = self.writer.follow(&self.remote, &SyncOptions::new())?;
        follower.wait_synced(PATIENCE)?;
        check_equal(self.writer, self.peer, self.records)?;
        Ok(follower)
    }

    fn new_records(&mut self) -> Range<u64> {
        self.records += INSERTS;
        self.records - INSERTS..self.records
    }

    /// The inserts to compare with are made while no follower is attached.
    fn latency(&mut self, settings: &Settings, table: &mut Table) -> Result<()> {
        let (mut inserts, mut delays, mut bytes) = (Vec::new(), Vec::new(), Vec::new());
        for _ in 0..settings.repeats {
            for (key, value) in Shape::STANDARD.records(self.new_records()).iter() {
                inserts.push(timed(|| self.writer.insert(key, value))?.1);
            }
            let follower = self.follow()?;
            // What the first sync leaves to be said has been said by then.
            thread::sleep(Duration::from_millis(50));
            let before = link_bytes(&follower);
            for (key, value) in Shape::STANDARD.records(self.new_records()).iter() {
                self.writer.insert(key, value)?;
                let committed = Instant::now();
                while !self.peer.contains_key(key)? {
                    ensure!(committed.elapsed() < PATIENCE, "a record does not arrive");
                    thread::yield_now();
                }
                delays.push(committed.elapsed().as_secs_f64());
            }
            follower.wait_synced(PATIENCE)?;
            check_equal(self.writer, self.peer, self.records)?;
            bytes.push((link_bytes(&follower) - before) as f64 / INSERTS as f64);
        }
        let (insert, middle) = (median(&mut inserts), median(&mut delays));
        for (work, delay) in
            [("median", middle), ("99th percentile", delays[delays.len() * 99 / 100])]
        {
            let work = format!("from a commit's return to readable on the peer, {work}");
            table.compare(&work, "the median durable insert", Unit::Seconds, &[delay, insert]);
        }
        let work = "bytes on the link for one changed record of 116 bytes";
        table.push([work.to_owned(), Unit::Bytes.show(median(&mut bytes))]);
        Ok(())
    }

    fn writer_rate(&mut self, settings: &Settings, table: &mut Table) -> Result<()> {
        let work = "a durable insert among others, with a follower";
        let sides = ["followed", "alone"];
        let seconds = interleave(settings, work, Unit::Seconds, &sides, |side, _| {
            let follower = (side == 0).then(|| self.follow()).transpose()?;
            let records = Shape::STANDARD.records(self.new_records());
            let insert_all =
                || records.iter().try_for_each(|(key, value)| self.writer.insert(key, value));
            let ((), seconds) = timed(insert_all)?;
            if let Some(follower) = follower {
                follower.wait_synced(PATIENCE)?;
                check_equal(self.writer, self.peer, self.records)?;
            }
            Ok(seconds / INSERTS as f64)
        })?;
        table.compare(work, "the same alone", Unit::Seconds, &seconds);
        let work = "the writer's rate with a follower, as a share of its rate alone";
        table.push([work.to_owned(), Unit::Ratio.show(seconds[1] / seconds[0])]);
        Ok(())
    }
}

fn link_bytes(follower: &Follower) -> u64 {
    let status = follower.status();
    status.bytes_sent + status.bytes_received
}

fn percent(share: f64) -> String {
    format!("{:.2}%", share * 100.0)
}
