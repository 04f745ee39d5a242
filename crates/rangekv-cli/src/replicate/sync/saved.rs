//! The file of `--save-replaced`. Each record is on disk there before the commit that replaces it.

use std::io;
use std::path::Path;

use rangekv::Replaced;

use crate::args::time;
use crate::error::Result;
use crate::json::{Line, Origin};
use crate::replicate::journal::{Journal, Kind, Wait};

/// A line starts alike whether the tree's name is text or base64.
const SAVED: Kind =
    Kind { flag: "--save-replaced", holds: "saved records", line_start: b"{\"tree" };

pub struct SavedFile(Journal);

impl SavedFile {
    /// Makes the file, or checks one that earlier syncs have written.
    pub fn open(path: &Path) -> Result<Self> {
        Journal::open(path, &SAVED).map(Self)
    }

    pub fn append(&self, records: &[Replaced]) -> io::Result<()> {
        self.0.append(Wait::ForDisk, &|out| {
            let (mut line, at) = (String::new(), &time::show(time::now()));
            records.iter().try_for_each(|record| {
                let Replaced { ref tree, ref key, is_document, is_reverted, .. } = *record;
                let origin = Origin::Replaced { tree, at, is_reverted };
                let value = (!record.is_delete).then_some(&record.value[..]);
                Line { origin, key, value, version: Some(record.version), is_document }
                    .write(&mut line);
                out.write_all(line.as_bytes())
            })
        })
    }
}
