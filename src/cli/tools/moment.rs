//! The flags by which a subcommand names a moment in the past, and an archive that holds it.

use std::path::PathBuf;

use clap::Args;
use jiff::civil::DateTime;
use jiff::{Span, Timestamp, Zoned};

use crate::archive::{self, Archive, ArchiveReader, Moment, TimelineId};

#[derive(Args)]
#[group(multiple = false)]
pub struct MomentArgs {
    /// The revision to go back to
    #[arg(long, value_parser = clap::value_parser!(i64).range(1..))]
    to_revision: Option<i64>,
    /// The time to go back to: RFC 3339, a local date and time, or like "10m ago"
    #[arg(long, value_parser = time)]
    to_time: Option<u64>,
}

impl MomentArgs {
    pub fn moment(&self) -> Moment {
        let of_time = self.to_time.map_or(Moment::Latest, Moment::Time);
        self.to_revision.map_or(of_time, Moment::Revision)
    }
}

#[derive(Args)]
pub struct ArchiveArgs {
    /// The file with the archive's key, if it is encrypted
    #[arg(long)]
    archive_key_file: Option<PathBuf>,
    /// The timeline to read, if the archive has several
    #[arg(long)]
    pub timeline: Option<TimelineId>,
}

impl ArchiveArgs {
    pub fn is_given(&self) -> bool {
        self.archive_key_file.is_some() || self.timeline.is_some()
    }

    /// A replay keeps the state in a temporary file in `scratch`.
    pub fn open(&self, url: &str, scratch: PathBuf) -> Result<ArchiveReader, archive::Error> {
        ArchiveReader::new(
            Archive::open(url, self.archive_key_file.as_deref())?,
            self.timeline,
            scratch,
        )
    }
}

/// Parses a time into milliseconds since 1970.
pub fn time(text: &str) -> Result<u64, String> {
    time_before(text.trim(), &Zoned::now())
}

fn time_before(text: &str, now: &Zoned) -> Result<u64, String> {
    let time = if text.ends_with(" ago") {
        text.parse::<Span>().and_then(|span| now.checked_add(span)).ok().map(|it| it.timestamp())
    } else if let Ok(time) = text.parse::<Timestamp>() {
        Some(time)
    } else if let Ok(local) = text.parse::<DateTime>() {
        let time = now.time_zone().to_ambiguous_timestamp(local).unambiguous();
        Some(time.or(Err("the clocks changed at that local time; add the offset, such as +01:00"))?)
    } else {
        None
    };
    let time =
        time.ok_or(r#"a time is like 2030-01-02T15:04:05Z, "2030-01-02 15:04" or "10m ago""#)?;
    if time > now.timestamp() {
        return Err(format!("{time} is in the future"));
    }
    time.as_millisecond().try_into().map_err(|_| format!("{time} is before 1970"))
}

#[cfg(test)]
mod tests {
    use jiff::tz::TimeZone;

    use super::*;

    #[test]
    fn a_time_is_absolute_local_or_relative() {
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        let now = "2030-12-01T12:00:00Z".parse::<Timestamp>().unwrap().to_zoned(zone);
        let ten_minutes_ago = now.timestamp().as_millisecond() as u64 - 600_000;
        for text in [
            "2030-12-01T11:50:00Z",
            "2030-12-01T06:50:00-05:00",
            "2030-12-01 12:50",
            "10m ago",
            "600 seconds ago",
        ] {
            assert_eq!(time_before(text, &now), Ok(ten_minutes_ago), "{text}");
        }
        for text in
            ["", "10m", "yesterday", "2030-12-02", "2030-10-27 02:30", "1969-01-01T00:00:00Z"]
        {
            assert!(time_before(text, &now).is_err(), "{text}");
        }
    }
}
