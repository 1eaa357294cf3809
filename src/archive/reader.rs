//! Reading an archive in a subcommand: the state at a moment, the history of keys, and a check of
//! everything.

use std::path::PathBuf;
use std::sync::Arc;

use chainfire_proto::internal::{ArchiveManifest, ArchivePoint, Entry};
use chainfire_proto::v1::KeyChange;
use futures_util::{StreamExt, stream};
use tokio::runtime::Runtime;

use super::error::{Error, Result};
use super::objects::{Archive, CONCURRENT_READS, TimelineId, index_of};
use super::replay::{Replay, changes_only_keys};
use super::window::{Moment, Window, unrestorable};
use crate::history::{Origin, time_of};
use crate::progress;
use crate::store::{KeyRange, ReadMode, View};

/// Its methods block, while its own runtime downloads ahead of them.
pub struct ArchiveReader {
    archive: Archive,
    /// The only timeline to consider, if one was chosen.
    timeline: Option<TimelineId>,
    /// The folder whose disk holds the state during a replay.
    scratch: PathBuf,
    runtime: Runtime,
}

/// The state at a moment.
pub struct Restored {
    pub view: Arc<View>,
    pub timeline: TimelineId,
    pub cluster_id: u64,
    /// The time of the last change, or of the base if none has followed that.
    pub time: u64,
    /// It holds the file that the view reads.
    _replay: Replay,
}

impl ArchiveReader {
    pub fn new(archive: Archive, timeline: Option<TimelineId>, scratch: PathBuf) -> Result<Self> {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        Ok(Self { archive, timeline, scratch, runtime })
    }

    /// Returns the windows of every timeline, oldest first.
    pub fn windows(&self) -> Result<Vec<Window>> {
        let _progress = progress::spinner("Listing the archive");
        let mut timelines = self.runtime.block_on(self.archive.timelines())?;
        timelines.retain(|timeline| self.timeline.is_none_or(|id| id == timeline.id));
        if timelines.is_empty() {
            let what = self.timeline.map_or("archive".into(), |id| format!("timeline {id}"));
            return Err(Error::Unrestorable(format!(
                "there is no {what} at {}",
                self.archive.url()
            )));
        }
        let mut windows = Vec::new();
        for timeline in &timelines {
            windows.extend(self.runtime.block_on(Window::find(timeline)).map_err(|error| {
                match timelines.len() {
                    1 => error,
                    _ => Error::Unrestorable(format!(
                        "in the timeline {}, {error}; --timeline chooses another",
                        timeline.id
                    )),
                }
            })?);
        }
        windows.sort_by_key(|window| window.start().time);
        Ok(windows)
    }

    /// Returns the state just after the entry that made the moment's revision. The latest state also
    /// includes the entries after that, such as changes to users.
    pub fn restore(&self, moment: Moment) -> Result<Restored> {
        let window = Window::holding(self.windows()?, moment)?;
        let mut replay = self.load_base_before(&window, moment)?;
        // The state after the last revision, once an entry that made none may have changed it.
        let (mut at_revision, mut time) = (None, replay.point().time);
        let mut entries = self.entries_after(&window, replay.point().index);
        while moment != Moment::Revision(replay.point().revision) {
            let before = replay.point();
            let refusal = |cause| unrestorable(moment, cause, before);
            let Some(mut entry) = entries.next().transpose().map_err(refusal)? else { break };
            match moment {
                Moment::Time(limit) if time_of(&entry) > Some(limit) => break,
                Moment::Time(_) if at_revision.is_none() && !changes_only_keys(&entry) => {
                    at_revision = Some(replay.view().clone());
                }
                Moment::Revision(last) => {
                    entry = replay.limit_revisions(entry, last.abs_diff(before.revision) as usize)
                }
                _ => {}
            }
            if !replay.apply(&entry).map_err(refusal)?.is_empty() {
                (at_revision, time) = (None, replay.point().time);
            }
        }
        let view = Arc::new(at_revision.unwrap_or_else(|| replay.view().clone()));
        if matches!(moment, Moment::Revision(revision) if view.revision != revision) {
            return Err(unrestorable(
                moment,
                "the archive does not reach that far",
                replay.point(),
            ));
        }
        Ok(Restored {
            view,
            timeline: window.id(),
            cluster_id: window.cluster_id(),
            time,
            _replay: replay,
        })
    }

    /// Returns the changes to a range in the latest timeline, or in the chosen one.
    pub fn history(
        &self,
        range: KeyRange,
        from_revision: i64,
        with_values: bool,
    ) -> Result<Vec<KeyChange>> {
        let mut windows = self.windows()?;
        let latest = windows.last().map(Window::id);
        windows
            .retain(|window| Some(window.id()) == latest && window.end.revision >= from_revision);
        let (mut changes, mut next) = (Vec::new(), from_revision);
        for window in &windows {
            let first = Moment::Revision(next.max(window.start().revision));
            let mut replay = self.load_base_before(window, first)?;
            replay.view().for_each_retained(|key, version| {
                if version.mod_revision >= next && range.contains(&key) {
                    let value =
                        with_values.then(|| replay.view().value(&version, ReadMode::Blocking));
                    let kv = version.key_value(key, value.transpose()?.unwrap_or_default());
                    changes.push(Origin::default().describe(kv, with_values));
                }
                Ok::<_, Error>(())
            })?;
            for entry in self.entries_after(window, replay.point().index) {
                let entry = entry?;
                let mut made = replay.apply(&entry)?;
                made.retain(|change| change.revision() >= next && range.contains(&change.kv.key));
                let origin =
                    if made.is_empty() { Origin::default() } else { Origin::of_entry(&entry) };
                changes
                    .extend(made.into_iter().map(|change| origin.describe(change.kv, with_values)));
            }
            next = next.max(replay.point().revision + 1);
        }
        Ok(changes)
    }

    /// Reads every object of a window, and replays it from each base to the next. Returns its end, and
    /// the number of times that the state had the hash that the cluster recorded.
    pub fn verify(&self, window: &Window) -> Result<(ArchivePoint, usize)> {
        let (mut end, mut compared) = (window.start(), 0);
        for (nth, base) in window.bases.iter().enumerate() {
            let mut replay = self.load(window, base)?;
            let mut entries = self.entries_after(window, index_of(base));
            // Each base is checked against its own hash, and against that of its successor.
            for check in window.bases[nth..]
                .iter()
                .take(2)
                .map(Some)
                .chain(window.bases.get(nth + 1).is_none().then_some(None))
            {
                let last = check.map_or(u64::MAX, |base| base.hash_index);
                while replay.point().index < last
                    && let Some(entry) = entries.next()
                {
                    replay
                        .apply(&entry.map_err(|cause| {
                            unrestorable(Moment::Latest, cause, replay.point())
                        })?)?;
                }
                if let Some(check) = check.filter(|_| replay.point().index == last) {
                    if replay.view().hash_all()? != check.hash {
                        return Err(Error::Unrestorable(format!(
                            "replaying the base of revision {} to entry {last} gives another hash than the cluster had",
                            base.at.unwrap_or_default().revision,
                        )));
                    }
                    compared += 1;
                }
            }
            end = replay.point();
        }
        Ok((end, compared))
    }

    /// Loads the latest base from which the moment can be reached. If that is damaged, an earlier one
    /// serves as well.
    fn load_base_before(&self, window: &Window, moment: Moment) -> Result<Replay> {
        let is_before = |at: ArchivePoint| match moment {
            Moment::Latest => true,
            // A base at that very revision may include later entries that made none.
            Moment::Revision(revision) => at.revision < revision,
            Moment::Time(time) => at.time <= time,
        };
        let usable =
            window.bases.partition_point(|base| is_before(base.at.unwrap_or_default())).max(1);
        let mut outcome = self.load(window, &window.bases[usable - 1]);
        for earlier in window.bases[..usable - 1].iter().rev() {
            if let Err(Error::Damaged { .. } | Error::Missing(_)) = outcome {
                outcome = self.load(window, earlier);
            }
        }
        match (outcome, window.bases.get(usable)) {
            (Err(cause @ (Error::Damaged { .. } | Error::Missing(_))), Some(later)) => {
                let at = later.at.unwrap_or_default();
                Err(unrestorable(moment, cause, ArchivePoint { revision: at.revision + 1, ..at }))
            }
            (outcome, _) => outcome,
        }
    }

    fn load(&self, window: &Window, base: &ArchiveManifest) -> Result<Replay> {
        let (progress, base) = (progress::bytes("Loading the base", base.bytes), *base);
        let parts = self.read_ahead((0..base.parts).map(|number| {
            let timeline = window.timeline.clone();
            async move { timeline.part(base, number).await }
        }));
        let parts = parts.inspect(|_| progress.inc(base.bytes / u64::from(base.parts)));
        let replay = Replay::load(&self.scratch, parts, base.at.unwrap_or_default().time)?;
        match replay.point().index == index_of(&base) {
            true => Ok(replay),
            false => Err(Error::Unrestorable(
                "a base is not at the entry that its manifest names".into(),
            )),
        }
    }

    /// Yields each entry after `index`, through the end of the window. A hole is an error.
    fn entries_after<'a>(
        &'a self,
        window: &'a Window,
        index: u64,
    ) -> impl Iterator<Item = Result<Entry>> + 'a {
        let skipped = window.segments.partition_point(|it| it.first <= index + 1).saturating_sub(1);
        let needed = &window.segments
            [if index < window.end.index { skipped } else { window.segments.len() }..];
        let progress = progress::bytes("Replaying the log", needed.iter().map(|it| it.bytes).sum());
        let mut segments =
            self.read_ahead(
                needed.iter().map(|&listed| {
                    let timeline = window.timeline.clone();
                    async move {
                        timeline.segment(listed.first).await.map(|it| (it.entries, listed.bytes))
                    }
                }),
            );
        let (mut entries, mut next) = (Vec::new().into_iter(), index + 1);
        std::iter::from_fn(move || {
            loop {
                if let Some(entry) = entries.find(|entry: &Entry| entry.index >= next) {
                    if entry.index > next {
                        return Some(Err(Error::Missing(format!(
                            "{}/log/{next:020}",
                            window.id()
                        ))));
                    }
                    next += 1;
                    return Some(Ok(entry));
                }
                match segments.next()? {
                    Ok((read, bytes)) => {
                        progress.inc(bytes);
                        entries = read.into_iter();
                    }
                    Err(error) => return Some(Err(error)),
                }
            }
        })
    }

    /// Yields the results of `reads` in order, with a few of them under way at any time.
    fn read_ahead<T: Send + 'static>(
        &self,
        reads: impl Iterator<Item = impl Future<Output = Result<T>> + Send + 'static>,
    ) -> impl Iterator<Item = Result<T>> {
        let mut results =
            stream::iter(reads).map(|read| self.runtime.spawn(read)).buffered(CONCURRENT_READS);
        std::iter::from_fn(move || {
            let result = self.runtime.block_on(results.next())?;
            Some(result.unwrap_or_else(|error| Err(Error::Io(error.into()))))
        })
    }
}
