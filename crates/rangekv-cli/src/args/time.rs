//! TIME: the ways to write a version. None of them depends on the machine's time zone.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use jiff::Timestamp;
use rangekv::Version;

use super::quantity::age_micros;
use crate::output;

/// The years 2001 to 2286 in Unix seconds and in milliseconds. As microseconds both are in 1970.
const LIKE_A_COARSER_UNIT: [Range<u64>; 2] =
    [1_000_000_000..10_000_000_000, 1_000_000_000_000..10_000_000_000_000];

/// Early in 1973. Days, seconds, milliseconds and a date's bare digits all make smaller numbers.
const EARLIEST_REAL_MICROS: u64 = 100_000_000_000_000;

/// Why some text is not an RFC 3339 time that can be a version.
#[derive(Debug, PartialEq, Eq)]
pub enum BadTime {
    NoOffset,
    Before1970,
    Unreadable,
}

/// Parses RFC 3339, an integer of Unix microseconds, or an age such as `30d`.
pub fn parse_time(text: &str) -> Result<Version, String> {
    let text = text.trim();
    if let Ok(micros) = text.parse() {
        return Ok(Version::from_micros(micros));
    }
    let version = match age_micros(text) {
        Some(age) => (now().as_micros().checked_sub(age))
            .map(Version::from_micros)
            .ok_or(BadTime::Before1970),
        None => rfc3339(text, None),
    };
    version.map_err(|problem| {
        match problem {
            BadTime::NoOffset => {
                "the time zone is missing: write 2025-01-31T00:00:00Z or 2025-01-31T00:00:00+01:00"
            }
            BadTime::Before1970 => "the time is before 1970",
            BadTime::Unreadable => {
                "expected RFC 3339 (2025-01-31T12:00:00Z), Unix microseconds, or an age (30d, 12h)"
            }
        }
        .into()
    })
}

/// [`parse_time`], for a moment at which something happened. A version may be any number.
pub fn parse_real_time(text: &str) -> Result<Version, String> {
    let time = parse_time(text)?;
    doubt(time).map_or(Ok(time), Err)
}

/// What to tell a user who has probably left out the unit of an age, or meant another unit.
pub fn doubt(time: Version) -> Option<String> {
    let micros = time.as_micros();
    let age = if (1..10_000).contains(&micros) { micros } else { 30 };
    (micros < EARLIEST_REAL_MICROS).then(|| {
        format!(
            "a plain number is Unix microseconds, so {micros} means {}; write an age with its unit, such as {age}d, or a time such as 2025-01-31T12:00:00Z",
            show(time)
        )
    })
}

/// Whether a version was probably meant as Unix seconds or milliseconds.
pub fn is_like_a_coarser_unit(version: Version) -> bool {
    LIKE_A_COARSER_UNIT.iter().any(|range| range.contains(&version.as_micros()))
}

/// Warns if `flag` gave such a version. Small ones are left alone, since they may be counters.
pub fn warn_of_unit(flag: &str, version: Option<Version>) {
    if let Some(doubt) = version.filter(|it| is_like_a_coarser_unit(*it)).and_then(doubt) {
        output::warn(format_args!("{flag}: {doubt}"));
    }
}

/// Parses a date and time. One that has no offset is `assumed_offset_seconds` ahead of UTC.
pub fn rfc3339(text: &str, assumed_offset_seconds: Option<i32>) -> Result<Version, BadTime> {
    let pieces = jiff::fmt::temporal::Pieces::parse(text).map_err(|_| BadTime::Unreadable)?;
    let offset = match pieces.to_numeric_offset() {
        Some(offset) => offset,
        None => jiff::tz::Offset::from_seconds(assumed_offset_seconds.ok_or(BadTime::NoOffset)?)
            .map_err(|_| BadTime::Unreadable)?,
    };
    let civil = pieces.date().to_datetime(pieces.time().unwrap_or_default());
    let instant = offset.to_timestamp(civil).map_err(|_| BadTime::Unreadable)?;
    u64::try_from(instant.as_microsecond())
        .map(Version::from_micros)
        .map_err(|_| BadTime::Before1970)
}

/// Parses an offset from UTC, such as `Z` or `-05:00`, into seconds.
pub fn parse_offset(text: &str) -> Result<i32, String> {
    let is_utc = text == "0" || text.eq_ignore_ascii_case("utc");
    let midnight = format!("1970-01-01T00:00:00{}", if is_utc { "Z" } else { text });
    (midnight.parse::<Timestamp>().ok())
        .and_then(|instant| i32::try_from(-instant.as_second()).ok())
        .ok_or_else(|| "expected Z, or an offset such as +01:00 or -05:00".into())
}

/// The wall clock.
pub fn now() -> Version {
    SystemTime::now().into()
}

/// Whether peers with a right clock and default options would hold back a record of this version.
pub fn is_far_ahead(version: Version) -> bool {
    version > Version::from(SystemTime::now() + Duration::from_secs(3600))
}

/// A version as TIME: RFC 3339 where the calendar reaches that far.
pub fn show(version: Version) -> String {
    let micros = version.as_micros();
    (i64::try_from(micros).ok())
        .and_then(|micros| Timestamp::from_microsecond(micros).ok())
        .map_or_else(|| micros.to_string(), |instant| instant.to_string())
}

/// Likewise with all six digits of the fraction, so that times line up and sort as text.
pub fn show_in_full(version: Version) -> String {
    let instant =
        i64::try_from(version.as_micros()).ok().and_then(|it| Timestamp::from_microsecond(it).ok());
    instant.map_or_else(|| show(version), |instant| format!("{instant:.6}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_instant_agree() {
        let instant = Version::from_micros(1_709_287_200_000_000);
        for text in [
            "1709287200000000",
            "2024-03-01T10:00:00Z",
            "2024-03-01 10:00:00+00:00",
            "2024-03-01t15:30:00.0000009+05:30",
            "2024-03-01T05:00:00-0500",
        ] {
            assert_eq!(parse_time(text), Ok(instant), "{text}");
        }
        assert_eq!(rfc3339("2024-03-01 11:00", parse_offset("+01:00").ok()), Ok(instant));
        assert_eq!(show(instant), "2024-03-01T10:00:00Z");
    }

    #[test]
    fn an_age_counts_back_from_now() {
        let (before, parsed, after) = (now(), parse_time("2h").unwrap(), now());
        let moved = Version::from_micros(parsed.as_micros() + 7_200_000_000);
        assert!(before <= moved && moved <= after);
    }

    #[test]
    fn doubtful_times_are_refused_by_cause() {
        for (text, cause) in [
            ("2024-03-01", "time zone"),
            ("2024-03-01T10:00:00", "time zone"),
            ("1969-12-31T23:59:59Z", "before 1970"),
            ("99999d", "before 1970"),
            ("01/02/2024", "RFC 3339"),
            ("-5", "RFC 3339"),
        ] {
            assert!(parse_time(text).unwrap_err().contains(cause), "{text}");
        }
    }
}
