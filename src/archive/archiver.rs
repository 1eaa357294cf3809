//! The task that keeps the archive up to date, on whichever member is its writer.
//!
//! The writer is the leader, if that has `--archive-url`, and otherwise the responding member with
//! the lowest id that has. Two members may both believe that they are, which does no harm: they
//! upload the same committed entries, and a segment is never overwritten.

use std::sync::Arc;
use std::time::Duration;

use chainfire_proto::etcdserverpb::AlarmType;
use chainfire_proto::internal::ArchiveManifest;
use chainfire_proto::v1::ArchiveStatus;
use futures_util::future::join_all;
use prometheus::{IntCounter, IntGauge, IntGaugeVec};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout};
use tracing::{info, warn};

use super::bases;
use super::error::{Error, Result};
use super::objects::{Archive, Timeline, TimelineId, index_of};
use super::segments::{Progress, SegmentWriter};
use crate::config::Config;
use crate::ids::MemberId;
use crate::metrics::Registry;
use crate::server::{Command, Server};
use crate::{clock, version};

/// A base is also due once the log since the last one is twice its size, and at least this large.
/// That bounds the time that a restore spends replaying.
const LEAST_LOG_BETWEEN_BASES: u64 = 64 << 20;
/// After a failure, a base is tried again after this many intervals.
const BASE_RETRY_INTERVALS: u32 = 5;

pub struct Archiver {
    archive: Archive,
    config: Arc<Config>,
    server: Arc<Server>,
    metrics: Metrics,
    /// Present while this member is the writer, and knows where the timeline ends.
    writer: Option<Writer>,
    /// The Unix time in milliseconds at which the archive was last known to have every write.
    complete_at: u64,
    error: String,
}

struct Writer {
    timeline: Timeline,
    segments: SegmentWriter,
    /// The timeline's bases, oldest first.
    bases: Vec<ArchiveManifest>,
    /// At most one task, which uploads a base or prunes, and returns the bases that then exist.
    maintenance: JoinSet<Result<Vec<ArchiveManifest>>>,
    /// Why that task last failed, and when it may run again.
    failure: Option<(String, Instant)>,
}

impl Archiver {
    /// From here on, the log is retained for the archive.
    pub fn new(archive: Archive, config: Arc<Config>, server: Arc<Server>) -> Self {
        server.log.hold(0, config.archive_backlog_bytes);
        *server.status.archive.lock() = Some(ArchiveStatus::default());
        let (metrics, complete_at) = (Metrics::new(&server.metrics.registry), clock::unix_millis());
        Self { archive, config, server, metrics, writer: None, complete_at, error: String::new() }
    }

    /// Never returns.
    pub async fn run(&mut self) {
        loop {
            let next_round = Instant::now() + self.config.archive_interval;
            match self.other_writer().await {
                Some(status) => self.follow(&status),
                None => {
                    let outcome = self.write().await;
                    self.record(outcome);
                }
            }
            sleep_until(next_round).await;
        }
    }

    /// Uploads what has been applied since the last round, for a member that is stopping.
    pub async fn finish(&mut self) {
        let (progress, limit) = (self.progress(None), self.config.election_timeout);
        if let Some(writer) = &mut self.writer {
            let _ = timeout(limit, writer.segments.upload(progress)).await;
        }
    }

    /// Returns the status of the writer, unless that is this member.
    async fn other_writer(&self) -> Option<ArchiveStatus> {
        let (server, own_id) = (&self.server, self.server.member_id);
        let status_of = async |id| server.status.of_member(id).await?.archive;
        let leader = server.raft.leadership().leader;
        if leader == own_id {
            return None;
        }
        if let Some(status) = status_of(leader).await {
            return Some(status);
        }
        let members = server.store.view().members.clone();
        let earlier = members.iter().map(|member| MemberId(member.id)).filter(|&id| id < own_id);
        join_all(earlier.map(status_of)).await.into_iter().flatten().next()
    }

    fn follow(&mut self, writer: &ArchiveStatus) {
        if writer.archived_index != 0 {
            self.hold_after(writer.archived_index);
        }
        self.complete_at = self.complete_at.max(writer.complete_at);
        (self.writer, self.error) = (None, String::new());
        self.publish(ArchiveStatus::default());
    }

    /// Uploads everything that has been applied, and begins any maintenance that is due.
    async fn write(&mut self) -> Result<()> {
        let timeline = self.server.store.view().timeline;
        let mut writer = match self.writer.take().filter(|writer| writer.timeline.id.0 == timeline)
        {
            Some(writer) => writer,
            None => self.resume().await?,
        };
        let progress = self.confirmed_progress().await;
        let run_start = writer.segments.run_start;
        let outcome = loop {
            match writer.segments.upload(progress).await {
                Ok(false) => self.hold_after(writer.segments.end.index),
                outcome => break outcome,
            }
        };
        if run_start != 0 && writer.segments.run_start != run_start {
            warn!(
                index = writer.segments.run_start,
                "the archive has a gap, since the log that it lacked is gone"
            );
            self.metrics.gaps.inc();
        }
        self.hold_after(writer.segments.end.index);
        if outcome.is_ok() {
            self.complete_at = progress.confirmed_at.unwrap_or(self.complete_at);
            self.maintain(&mut writer);
        }
        // Another writer has got ahead, or an upload has succeeded after all, so the end has moved.
        if let Err(Error::Exists(_)) = outcome {
            return self.resume_segments(writer).await;
        }
        self.writer = Some(writer);
        outcome.map(drop)
    }

    async fn resume(&self) -> Result<Writer> {
        self.confirmed_progress().await.confirmed_at.ok_or(Error::NoQuorum)?;
        let id = self.server.store.view().timeline;
        if id != 0 {
            let timeline = self.archive.timeline(TimelineId(id));
            let mut bases = Vec::new();
            for base in timeline.manifests().await? {
                match base {
                    Err(error @ Error::Request { .. }) => return Err(error),
                    base => bases.extend(base.ok()),
                }
            }
            let hint = bases.last().map_or(0, index_of);
            if let Some(segments) = self.segments_of(&timeline, hint).await? {
                return Ok(Writer {
                    timeline,
                    segments,
                    bases,
                    maintenance: JoinSet::new(),
                    failure: None,
                });
            }
        }
        let view = self.server.store.view();
        if view.mixed.is_some() {
            return Err(Error::NotYet("the migration from etcd is finalized"));
        }
        if !view.members.all_support(version::MIXED_PROTOCOL) {
            return Err(Error::NotYet("every member has been upgraded"));
        }
        drop(view);
        let timeline = self.archive.timeline(TimelineId(rand::random::<u64>().max(1)));
        let segments = self.segments_of(&timeline, 0).await?;
        let segments = segments.ok_or_else(|| Error::Exists(timeline.id.to_string()))?;
        let started = self.server.proposer.propose(Command::start_timeline(timeline.id.0)).await;
        started.map_err(|_| Error::NoQuorum)?;
        info!(timeline = %timeline.id, url = self.archive.url(), "began a timeline in the archive");
        Ok(Writer {
            timeline,
            segments,
            bases: Vec::new(),
            maintenance: JoinSet::new(),
            failure: None,
        })
    }

    async fn resume_segments(&mut self, writer: Writer) -> Result<()> {
        let segments = self.segments_of(&writer.timeline, writer.segments.end.index).await?;
        let bytes = writer.segments.bytes;
        self.writer = segments.map(|mut segments| {
            segments.bytes += bytes;
            Writer { segments, ..writer }
        });
        Ok(())
    }

    async fn segments_of(&self, timeline: &Timeline, hint: u64) -> Result<Option<SegmentWriter>> {
        let progress =
            async { Some(self.confirmed_progress().await).filter(|it| it.confirmed_at.is_some()) };
        SegmentWriter::resume(timeline.clone(), self.server.log.fork(), hint, progress).await
    }

    fn maintain(&self, writer: &mut Writer) {
        match writer
            .maintenance
            .try_join_next()
            .map(|outcome| outcome.map_err(std::io::Error::from)?)
        {
            Some(Ok(bases)) => (writer.bases, writer.failure) = (bases, None),
            Some(Err(error)) => {
                let retry_at = Instant::now() + BASE_RETRY_INTERVALS * self.config.archive_interval;
                writer.failure = Some((error.to_string(), retry_at));
            }
            None => {}
        }
        let must_wait = writer.failure.as_ref().is_some_and(|(_, until)| Instant::now() < *until);
        if must_wait || !writer.maintenance.is_empty() || writer.segments.run_start == 0 {
            return;
        }
        // A base of data that may be wrong could displace the last good one.
        let needs_base = (writer.failure.is_some() || self.is_base_due(writer))
            && !self.server.store.view().has_alarm(AlarmType::Corrupt);
        let retention = self.config.archive_retention;
        if !needs_base && bases::count_expired(&writer.bases, retention) == 0 {
            return;
        }
        let (server, timeline, mut kept) =
            (self.server.clone(), writer.timeline.clone(), writer.bases.clone());
        let uploaded = writer.segments.end.index;
        if needs_base {
            writer.segments.bytes = 0;
        }
        writer.maintenance.spawn(async move {
            if needs_base {
                let view =
                    server.store.view_when(|view| view.flushed.applied.index >= uploaded).await;
                kept.push(bases::upload(&timeline, view, server.cluster_id).await?);
            }
            kept.drain(..bases::count_expired(&kept, retention));
            timeline.prune(&kept).await.map(|()| kept)
        });
    }

    fn is_base_due(&self, writer: &Writer) -> bool {
        bases::since(&writer.bases, writer.segments.run_start).last().is_none_or(|last| {
            let age = clock::unix_millis().saturating_sub(last.at.unwrap_or_default().time);
            let is_old = Duration::from_millis(age) >= self.config.archive_base_interval;
            is_old && index_of(last) < writer.segments.end.index
                || writer.segments.bytes > LEAST_LOG_BETWEEN_BASES.max(2 * last.bytes)
        })
    }

    /// Without a quorum, the member still uploads what it has.
    async fn confirmed_progress(&self) -> Progress {
        let now = clock::unix_millis();
        let view =
            timeout(self.config.election_timeout, self.server.reads.linearizable_view()).await;
        self.progress(view.is_ok_and(|view| view.is_ok()).then_some(now))
    }

    fn progress(&self, confirmed_at: Option<u64>) -> Progress {
        let view = self.server.store.view();
        Progress { applied: view.applied, revision: view.revision.0, confirmed_at }
    }

    /// A gap in the archive is better than a full disk.
    fn hold_after(&self, index: u64) {
        let is_full = self.server.status.own().disk_nearly_full;
        self.server.log.hold(index, if is_full { 0 } else { self.config.archive_backlog_bytes });
    }

    fn record(&mut self, outcome: Result<()>) {
        let of_maintenance =
            self.writer.as_ref().and_then(|writer| Some(writer.failure.clone()?.0));
        let error =
            outcome.err().map(|error| error.to_string()).or(of_maintenance).unwrap_or_default();
        match (self.error.is_empty(), error.is_empty()) {
            (true, false) => warn!(error, "cannot write the archive"),
            (false, true) => info!("the archive is being written again"),
            _ => {}
        }
        self.metrics.failures.inc_by((!error.is_empty()).into());
        self.error = error.clone();
        let mut status = ArchiveStatus {
            is_writer: true,
            complete_at: self.complete_at,
            error,
            ..Default::default()
        };
        if let Some(Writer { timeline, segments, bases, .. }) = &self.writer {
            let of_run = bases::since(bases, segments.run_start);
            let first = of_run.first().and_then(|base| base.at).unwrap_or_default();
            (status.timeline, status.archived_index) = (timeline.id.0, segments.end.index);
            (status.first_revision, status.first_time) = (first.revision, first.time);
            (status.last_revision, status.last_time) = (segments.end.revision, segments.end.time);
            status.follows_gap = of_run.len() < bases.len();
        }
        self.publish(status);
    }

    fn publish(&self, status: ArchiveStatus) {
        self.metrics.is_writer.set(status.is_writer.into());
        self.metrics.complete_at.set((status.complete_at / 1000) as i64);
        for (end, revision, time) in [
            ("first", status.first_revision, status.first_time),
            ("last", status.last_revision, status.last_time),
        ] {
            self.metrics.revisions.with_label_values(&[end]).set(revision);
            self.metrics.times.with_label_values(&[end]).set((time / 1000) as i64);
        }
        *self.server.status.archive.lock() = Some(status);
    }
}

struct Metrics {
    is_writer: IntGauge,
    complete_at: IntGauge,
    revisions: IntGaugeVec,
    times: IntGaugeVec,
    failures: IntCounter,
    gaps: IntCounter,
}

impl Metrics {
    #[rustfmt::skip]
    fn new(registry: &Registry) -> Self {
        Self {
            is_writer: registry.gauge("chainfire_archive_is_writer", "1 while this member writes the archive."),
            complete_at: registry.gauge("chainfire_archive_complete_timestamp_seconds", "When the archive last had every write."),
            revisions: registry.gauges("chainfire_archive_window_revision", "The ends of the window that can be restored.", &["end"]),
            times: registry.gauges("chainfire_archive_window_timestamp_seconds", "The ends of the window that can be restored.", &["end"]),
            failures: registry.counter("chainfire_archive_failures_total", "Rounds in which the archive could not be written."),
            gaps: registry.counter("chainfire_archive_gaps_total", "Times that the log that the archive lacked was gone."),
        }
    }
}
