//! Two stores that sync over authenticated TCP, through a relay that counts the traffic.

use std::net::TcpListener;
use std::time::Duration;

use anyhow::{Result, ensure};
use rangekv::{Direction, Remote, Secret, Server, Store, SyncOptions};

use crate::measure::timed;
use crate::replicas::drift::Cost;
use crate::replicas::relay::{Relay, Traffic};
use crate::replicas::{StoreFile, check_equal};

/// The ways in which each row is run.
pub const WAYS: [(&str, Direction); 2] =
    [("two-way", Direction::Both), ("mirror", Direction::Mirror)];

pub fn options(direction: Direction) -> SyncOptions {
    SyncOptions::new().direction(direction)
}

/// The client meets the same address and secret in every sync, as it would with a real server.
pub struct Link {
    pub client: Store,
    pub served: Store,
    port: TcpListener,
    secret: Secret,
    _files: [StoreFile; 2],
}

impl Link {
    pub fn new(client: StoreFile, served: StoreFile) -> Result<Link> {
        Ok(Link {
            client: client.open()?,
            served: served.open()?,
            port: TcpListener::bind("127.0.0.1:0")?,
            secret: Secret::generate()?,
            _files: [client, served],
        })
    }

    /// Times one sync from connecting to the end. Checks that it moved `records`, and that the
    /// stores are then equal.
    pub fn sync(&self, options: &SyncOptions, records: u64) -> Result<Cost> {
        let server = Server::start(&self.served, "127.0.0.1:0", &self.secret)?;
        let relay = Relay::start_on(self.port.try_clone()?, server.local_addr(), Duration::ZERO)?;
        let remote = Remote::tcp(relay.address, &self.secret);
        let (report, seconds) = timed(|| self.client.reconcile_with(&remote, options))?;
        let Traffic { bytes, round_trips } = relay.finish()?;
        server.shutdown();
        let moved = report.sent + report.received;
        ensure!(moved == records, "the sync moved {moved} records instead of {records}");
        self.check_equal()?;
        Ok(Cost { seconds, bytes, round_trips })
    }

    /// Fingerprints are what the sync itself goes by, so this reads every value too.
    fn check_equal(&self) -> Result<()> {
        check_equal(&self.client, &self.served, self.served.len()?)?;
        for (here, there) in self.client.iter().zip(self.served.iter()) {
            ensure!(here? == there?, "a record differs after the sync");
        }
        Ok(())
    }
}
