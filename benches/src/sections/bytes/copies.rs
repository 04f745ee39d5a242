//! The same updates, carried by each way of syncing and by rsync.

use anyhow::Result;

use super::Baseline;
use super::link::{self, Link, WAYS};
use super::rsync::Folders;
use crate::data::Pair;
use crate::engines::Engine;
use crate::replicas::Workshop;
use crate::replicas::drift::Cost;

/// One body of data with three copies: one kept in each of the [`WAYS`], and one by rsync.
pub struct Copies {
    links: [Link; 2],
    folders: Option<Folders>,
}

/// What it took to bring each of the [`Copies`] up to date.
pub struct Update {
    pub costs: Vec<Cost>,
    pub rsync: Option<Baseline>,
}

impl Copies {
    pub fn empty(workshop: &Workshop, folders: Option<Folders>) -> Result<Copies> {
        let link = || Link::new(workshop.empty()?, workshop.empty()?);
        Ok(Copies { links: [link()?, link()?], folders })
    }

    /// Writes `records` to the served stores in one commit, and `files` to rsync's source. Then
    /// syncs them all.
    pub fn update(&self, records: &[Pair], files: &[(&str, &[u8])]) -> Result<Update> {
        let mut costs = Vec::new();
        for (link, (_, direction)) in self.links.iter().zip(WAYS) {
            link.served.commit(records)?;
            costs.push(link.sync(&link::options(direction), records.len() as u64)?);
        }
        let rsync = self.folders.as_ref().map(|folders| folders.update(files)).transpose()?;
        Ok(Update { costs, rsync })
    }

    /// The same where each file is a record, with its name as the key.
    pub fn update_files(&self, files: &[(&str, &[u8])]) -> Result<Update> {
        let records: Vec<Pair> =
            files.iter().map(|&(name, data)| (name.as_bytes(), data)).collect();
        self.update(&records, files)
    }
}
