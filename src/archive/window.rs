//! Finding the spans of time that an archive can restore, and the one that holds a moment.

use std::fmt;

use chainfire_proto::internal::{ArchiveManifest, ArchivePoint};

use super::error::{Error, Result};
use super::objects::{ListedSegment, Timeline, TimelineId, index_of};
use crate::history::format_time;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Moment {
    Latest,
    Revision(i64),
    /// A Unix time in milliseconds.
    Time(u64),
}

impl fmt::Display for Moment {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Latest => write!(formatter, "the latest state"),
            Self::Revision(revision) => write!(formatter, "revision {revision}"),
            Self::Time(time) => write!(formatter, "the state at {}", format_time(*time)),
        }
    }
}

/// A base, and an unbroken run of entries after it.
pub struct Window {
    pub(super) timeline: Timeline,
    /// At least one base, oldest first.
    pub bases: Vec<ArchiveManifest>,
    pub(super) segments: Vec<ListedSegment>,
    pub end: ArchivePoint,
    /// Why what was archived after `end` cannot be restored, if anything was.
    pub damage: Option<String>,
}

impl Window {
    /// Returns a timeline's windows, oldest first. It reads only the end of each run of segments.
    pub(super) async fn find(timeline: &Timeline) -> Result<Vec<Self>> {
        let (mut bases, mut damage) = (Vec::new(), None);
        for manifest in timeline.manifests().await? {
            bases.extend(unless_damaged(manifest, &mut damage)?);
        }
        if let Some(damage) = damage.take().filter(|_| bases.is_empty()) {
            return Err(Error::Unrestorable(damage));
        }
        let head = unless_damaged(timeline.head().await, &mut None)?.flatten().unwrap_or_default();
        let (mut segments, mut windows) = (timeline.segments(0).await?, Vec::new());
        while !bases.is_empty() {
            // A base may have been written before the segment that reaches it.
            let last_base = bases[bases.len() - 1].at.unwrap_or_default();
            let (run_start, end) = match segments.last() {
                Some(last) => {
                    match unless_damaged(timeline.segment(last.first).await, &mut damage)? {
                        Some(segment) => {
                            (segment.run_start.min(last.first), segment.end.unwrap_or_default())
                        }
                        None => {
                            segments.pop();
                            continue;
                        }
                    }
                }
                None => (last_base.index, last_base),
            };
            let (run_start, end) = match end.index < last_base.index {
                true => (last_base.index, last_base),
                false => (run_start, end),
            };
            let bases = bases.split_off(bases.partition_point(|base| index_of(base) < run_start));
            let segments = segments.split_off(segments.partition_point(|it| it.first < run_start));
            match bases.is_empty() {
                true => damage = Some("the log has a gap, and no base has followed it yet".into()),
                false => windows.push(Self {
                    timeline: timeline.clone(),
                    bases,
                    segments,
                    end,
                    damage: damage.take(),
                }),
            }
        }
        if let Some(latest) = windows.first_mut() {
            latest.extend_to(head);
        }
        windows.reverse();
        Ok(windows)
    }

    /// Picks the window that holds a moment. If several timelines do, it refuses to guess.
    pub(super) fn holding(mut windows: Vec<Self>, moment: Moment) -> Result<Self> {
        windows.sort_by_key(|window| window.end.time);
        let newest_start = windows.last().map(|window| window.start().time);
        let holds = |window: &Self| match moment {
            Moment::Latest => Some(window.end.time) >= newest_start,
            _ => window.distance_to(moment) == 0,
        };
        let (mut holding, others): (Vec<_>, Vec<_>) = windows.into_iter().partition(holds);
        let Some(window) = holding.pop() else {
            let nearest = others.iter().min_by_key(|window| window.distance_to(moment));
            return Err(nearest.map_or_else(no_base, |window| window.refusal(moment)));
        };
        if let Some(other) = holding.iter().find(|other| other.id() != window.id()) {
            return Err(Error::Unrestorable(format!(
                "the timelines {} and {} could both give {moment}; choose one with --timeline, from \
                 those that `chainfire archive list` shows",
                other.id(),
                window.id(),
            )));
        }
        match moment == Moment::Latest && window.damage.is_some() {
            true => Err(window.refusal(moment)),
            false => Ok(window),
        }
    }

    pub fn id(&self) -> TimelineId {
        self.timeline.id
    }

    pub fn cluster_id(&self) -> u64 {
        self.bases[0].cluster_id
    }

    pub fn start(&self) -> ArchivePoint {
        self.bases[0].at.unwrap_or_default()
    }

    /// Returns the size of its objects, as stored.
    pub fn bytes(&self) -> u64 {
        let of_segments = self.segments.iter().map(|segment| segment.bytes);
        self.bases.iter().map(|base| base.bytes).chain(of_segments).sum()
    }

    fn extend_to(&mut self, head: ArchivePoint) {
        if head.index == self.end.index {
            self.end.time = self.end.time.max(head.time);
        } else if head.index > self.end.index {
            let revision = head.revision;
            self.damage.get_or_insert_with(|| {
                format!("the log is truncated, since it once reached revision {revision}")
            });
        }
        let last_base = self.bases[self.bases.len() - 1].at.unwrap_or_default();
        self.end.revision = self.end.revision.max(last_base.revision);
        self.end.time = self.end.time.max(self.start().time);
    }

    /// Returns 0 for a moment within the window.
    fn distance_to(&self, moment: Moment) -> u64 {
        let (start, end) = (self.start(), self.end);
        match moment {
            Moment::Latest => 0,
            Moment::Revision(it) => it.abs_diff(it.min(end.revision).max(start.revision)),
            Moment::Time(it) => it.abs_diff(it.min(end.time).max(start.time)),
        }
    }

    fn refusal(&self, moment: Moment) -> Error {
        let is_earlier = match moment {
            Moment::Latest => false,
            Moment::Revision(revision) => revision < self.start().revision,
            Moment::Time(time) => time < self.start().time,
        };
        match (is_earlier, &self.damage) {
            (true, _) => {
                unrestorable(moment, "the archive does not reach back that far", self.start())
            }
            (false, Some(damage)) => unrestorable(moment, damage, self.end),
            (false, None) => unrestorable(moment, "the archive does not reach that far", self.end),
        }
    }
}

pub fn unrestorable(moment: Moment, cause: impl fmt::Display, nearest: ArchivePoint) -> Error {
    Error::Unrestorable(format!(
        "cannot give {moment}: {cause}. The nearest moment that can be restored is revision {}, at {}",
        nearest.revision,
        format_time(nearest.time),
    ))
}

fn no_base() -> Error {
    Error::Unrestorable("the archive has no complete base yet".into())
}

/// Returns `None` for a damaged object, and records the first such error.
fn unless_damaged<T>(outcome: Result<T>, damage: &mut Option<String>) -> Result<Option<T>> {
    match outcome {
        Err(error @ (Error::Damaged { .. } | Error::Missing(_))) => {
            damage.get_or_insert_with(|| error.to_string());
            Ok(None)
        }
        outcome => outcome.map(Some),
    }
}
