//! Reads versions out of data. The result depends on the text and the flags alone, never on the
//! machine's clock or time zone.

use rangekv::Version;

use crate::args::scaled;
use crate::args::time::{self, BadTime};
use crate::error::{Error, Result};
use crate::escape;

#[derive(clap::Args, Debug, Default, PartialEq)]
pub struct VersionFlags {
    /// The unit of versions that are plain numbers [default: us]
    #[arg(long, value_name = "UNIT", requires = "version_field")]
    version_unit: Option<Unit>,
    /// The offset of times that have none, such as Z or +01:00
    #[arg(long, value_name = "OFFSET", value_parser = time::parse_offset, allow_hyphen_values = true)]
    utc_offset: Option<i32>,
}

#[derive(clap::ValueEnum, Clone, Copy, Debug, PartialEq)]
enum Unit {
    S = 1_000_000,
    Ms = 1000,
    Us = 1,
}

impl VersionFlags {
    pub fn parse(&self, text: &str) -> Result<Version> {
        let text = text.trim();
        let refuse = |problem: &str, advice: &str| {
            Error::new(format!("the version {} {problem}", escape::quoted(text))).hint(advice)
        };
        let micros = match self.version_unit {
            Some(unit) => scaled(text, |suffix| suffix.is_empty().then_some(unit as u64)),
            None => text.parse().ok(),
        };
        if let Some(micros) = micros {
            return Ok(Version::from_micros(micros));
        }
        time::rfc3339(text, self.utc_offset).map_err(|problem| match problem {
            BadTime::NoOffset => refuse("has no time zone", "give it with --utc-offset, such as Z or +01:00"),
            BadTime::Before1970 => refuse("is before 1970", "versions count from 1970-01-01T00:00:00Z"),
            BadTime::Unreadable => refuse(
                "is not a time",
                "write RFC 3339 (2025-01-31T12:00:00Z) or whole Unix microseconds, or give --version-unit for a number in another unit",
            ),
        })
    }

    /// Whether a version was probably meant in another unit than the one assumed.
    pub fn doubts_unit_of(&self, version: Version) -> bool {
        self.version_unit.is_none() && time::is_like_a_coarser_unit(version)
    }
}
