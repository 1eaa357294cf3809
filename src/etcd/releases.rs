//! etcd's version numbers, and the releases whose apply rules Chainfire matches.
//!
//! etcd changes how it applies log entries in patch releases. Members that apply one log by
//! different rules diverge silently, so Chainfire shares a cluster only with a release that has
//! every change that it has itself.

use std::fmt;
use std::str::FromStr;

/// A minor release of etcd for which Chainfire can write snapshots, and whose apply rules it knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Minor {
    V3_5,
    V3_6,
    V3_7,
}

impl Minor {
    pub const ALL: [Self; 3] = [Self::V3_5, Self::V3_6, Self::V3_7];
    /// The minor release whose API Chainfire serves.
    pub const LATEST: Self = Self::V3_7;

    /// Returns the first patch release that applies entries as Chainfire does.
    pub fn least_release(self) -> Version {
        match self {
            // Earlier releases stop checking permissions once an alarm has been raised.
            Self::V3_5 => Version::new(3, 5, 36),
            // Earlier releases of these two apply nested puts under the NOSPACE alarm.
            Self::V3_6 => Version::new(3, 6, 14),
            Self::V3_7 => Version::new(3, 7, 1),
        }
    }

    /// Returns the version that etcd records for a cluster of this release, such as `3.6.0`.
    pub fn cluster_version(self) -> Version {
        self.least_release().cluster_version()
    }

    /// Returns the second part of the version, such as 6 for 3.6.
    pub fn number(self) -> u32 {
        self.least_release().minor
    }

    pub fn from_number(number: u32) -> Option<Self> {
        Self::ALL.into_iter().find(|minor| minor.number() == number)
    }

    /// Returns the storage version that this release records. etcd 3.5 records none.
    pub fn storage_version(self) -> Option<Version> {
        (self > Self::V3_5).then(|| self.cluster_version())
    }
}

impl fmt::Display for Minor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Version { major, minor, .. } = self.cluster_version();
        write!(f, "{major}.{minor}")
    }
}

impl FromStr for Minor {
    type Err = &'static str;

    /// Parses `3.6`, or any release of it, such as `v3.6.14`.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.strip_prefix('v').unwrap_or(text);
        let version = text.parse().or_else(|_| format!("{text}.0").parse());
        version.ok().and_then(Version::known_minor).ok_or("the choices are 3.5, 3.6 and 3.7")
    }
}

/// The version of an etcd server, cluster or database. A pre-release sorts before its release.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version {
    pub major: u32,
    pub minor: u32,
    pub patch: u32,
    is_released: bool,
}

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("{0:?} is not a version of etcd")]
pub struct MalformedVersion(String);

/// The reasons why Chainfire does not share a cluster with a release.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum UnmatchedRelease {
    #[error(
        "etcd {found} applies entries by other rules than Chainfire; etcd {needed} or later is needed"
    )]
    TooOld { found: Version, needed: Version },
    #[error(
        "etcd {found} is newer than this release of Chainfire, which knows the apply rules up to etcd {}",
        Minor::LATEST
    )]
    TooNew { found: Version },
}

impl Version {
    pub const fn new(major: u32, minor: u32, patch: u32) -> Self {
        Self { major, minor, patch, is_released: true }
    }

    /// Returns the version of a cluster of this release, in which the patch number is 0.
    pub fn cluster_version(self) -> Self {
        Self::new(self.major, self.minor, 0)
    }

    /// Returns the minor release of this version, if it is one that Chainfire knows.
    pub fn known_minor(self) -> Option<Minor> {
        Minor::ALL.into_iter().find(|minor| minor.cluster_version() == self.cluster_version())
    }

    /// Checks that a server of this version applies entries as Chainfire does, and returns its
    /// minor release.
    pub fn check_apply_rules(self) -> Result<Minor, UnmatchedRelease> {
        let not_older = |minor: &Minor| minor.cluster_version() >= self.cluster_version();
        match Minor::ALL.into_iter().find(not_older) {
            Some(minor) if self >= minor.least_release() => Ok(minor),
            Some(minor) => {
                Err(UnmatchedRelease::TooOld { found: self, needed: minor.least_release() })
            }
            None => Err(UnmatchedRelease::TooNew { found: self }),
        }
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let suffix = if self.is_released { "" } else { "-pre" };
        write!(f, "{}.{}.{}{suffix}", self.major, self.minor, self.patch)
    }
}

impl FromStr for Version {
    type Err = MalformedVersion;

    /// Parses a semantic version, such as `3.5.36`, `3.7.0-rc.1` or `3.6.14+git`.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let without_build = text.split_once('+').map_or(text, |(version, _)| version);
        let numbers = without_build.split_once('-').map_or(without_build, |(numbers, _)| numbers);
        match Vec::from_iter(numbers.split('.').map(str::parse))[..] {
            [Ok(major), Ok(minor), Ok(patch)] => {
                Ok(Self { major, minor, patch, is_released: numbers == without_build })
            }
            _ => Err(MalformedVersion(text.to_owned())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(text: &str) -> Result<Minor, String> {
        text.parse::<Version>().unwrap().check_apply_rules().map_err(|error| error.to_string())
    }

    #[test]
    fn a_release_from_the_least_patch_on_is_matched() {
        for (text, minor) in [
            ("3.5.36", Minor::V3_5),
            ("3.5.100", Minor::V3_5),
            ("3.6.14+git-1", Minor::V3_6),
            ("3.7.1", Minor::V3_7),
            (crate::version::ETCD, Minor::LATEST),
        ] {
            assert_eq!(check(text), Ok(minor), "{text}");
        }
    }

    #[test]
    fn any_other_release_is_refused_with_the_one_that_is_needed() {
        for (text, words) in [
            ("2.3.8", "3.5.36 or later"),
            ("3.4.99", "3.5.36 or later"),
            ("3.5.35", "3.5.36 or later"),
            ("3.6.9", "3.6.14 or later"),
            ("3.6.14-rc.0", "3.6.14 or later"),
            ("3.7.0", "3.7.1 or later"),
            ("3.8.0-alpha.0", "up to etcd 3.7"),
            ("4.0.0", "up to etcd 3.7"),
        ] {
            assert!(check(text).is_err_and(|error| error.contains(words)), "{text}");
        }
    }

    #[test]
    fn a_version_has_three_numbers() {
        for text in
            ["", "3.5", "3.5.", "3.5.1.2", "v3.5.1", "3.+5.1", "3.5.99999999999", "not_decided"]
        {
            assert_eq!(text.parse::<Version>(), Err(MalformedVersion(text.into())));
        }
    }

    #[test]
    fn a_minor_release_is_named_alone_or_by_any_of_its_releases() {
        for text in ["3.6", "v3.6", "3.6.0", "v3.6.17"] {
            assert_eq!(text.parse(), Ok(Minor::V3_6), "{text}");
        }
        for text in ["", "3", "3.4", "3.8", "3.60"] {
            assert!(text.parse::<Minor>().is_err(), "{text}");
        }
        assert_eq!(Minor::LATEST.cluster_version().to_string(), crate::version::ETCD_MINOR);
    }
}
