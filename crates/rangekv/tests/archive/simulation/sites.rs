//! The copies of a folder that a file-syncing tool keeps. Files come late, in any order, and in two halves.

use crate::files::{Call, Files};

/// A file on its way to a site, or its removal.
struct Parcel {
    site: usize,
    name: String,
    bytes: Option<Vec<u8>>,
}

pub struct Sites {
    /// Only one, if all see the same files at once.
    all: Vec<Files>,
    parcels: Vec<Parcel>,
}

impl Sites {
    pub fn new(count: usize) -> Self {
        Self {
            all: std::iter::repeat_with(Files::default).take(count).collect(),
            parcels: Vec::new(),
        }
    }

    pub fn are_apart(&self) -> bool {
        self.all.len() > 1
    }

    pub fn of(&self, actor: usize) -> Files {
        self.all[actor % self.all.len()].clone()
    }

    /// Sends what an actor has done on its way.
    pub fn post(&mut self, actor: usize, call: Call<'_>) {
        let (name, bytes) = match call {
            Call::Write(name, bytes) => (name, Some(bytes)),
            Call::Remove(name) => (name, None),
            _ => return,
        };
        for site in (0..self.all.len()).filter(|site| *site != actor % self.all.len()) {
            self.parcels.push(Parcel {
                site,
                name: name.to_owned(),
                bytes: bytes.map(<[u8]>::to_vec),
            });
        }
    }

    /// Delivers each parcel with a chance of so many in ten, and may begin on the others.
    pub fn deliver(&mut self, random: &mut fastrand::Rng, tenths: u8) {
        random.shuffle(&mut self.parcels);
        self.parcels.retain(|Parcel { site, name, bytes }| {
            let (mut contents, arrives) = (self.all[*site].contents(), random.u8(..10) < tenths);
            match bytes {
                Some(bytes) if arrives => drop(contents.insert(name.clone(), bytes.clone())),
                Some(bytes) if random.u8(..4) == 0 => {
                    drop(contents.insert(name.clone(), bytes[..bytes.len() / 2].to_vec()))
                }
                None if arrives => drop(contents.remove(name)),
                _ => {}
            }
            !arrives
        });
    }
}
