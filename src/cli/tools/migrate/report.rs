//! The findings of a check, and how they are printed.

use std::process::ExitCode;

use indicatif::HumanBytes;
use serde::Serialize;
use serde_json::json;

use crate::cli::logging::one_line;
use crate::cli::tools::output::{Format, Table, row};

/// The exit status when only a live migration is blocked. 2 stands for a bad command line.
const ONLY_LIVE_MIGRATION_IS_BLOCKED: u8 = 3;

/// What a finding stands in the way of, from the most to the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Blocks {
    EveryMove,
    /// Starting Chainfire on the checked member's data directory.
    Adoption,
    /// Moving one member at a time, while Chainfire and etcd members share the cluster.
    LiveMigration,
    Nothing,
}

impl Blocks {
    const ALL: [Self; 4] = [Self::EveryMove, Self::Adoption, Self::LiveMigration, Self::Nothing];

    fn heading(self) -> &'static str {
        match self {
            Self::EveryMove => "Blocks every move",
            Self::Adoption => {
                "Blocks moving this member in place, but not a move through a snapshot"
            }
            Self::LiveMigration => {
                "Blocks a live migration, but not a move with all members stopped"
            }
            Self::Nothing => "Blocks nothing",
        }
    }
}

/// The subject of a finding. Scripts rely on these names.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Check {
    Connection,
    Members,
    Version,
    Downgrade,
    Alarms,
    V2Keys,
    ReservedKeys,
    FeatureGates,
    Flags,
    Certificates,
    DataDirectory,
    FreeSpace,
}

/// One thing that was found. Its texts are sentences without their full stops.
#[derive(Serialize)]
pub struct Finding {
    pub check: Check,
    pub blocks: Blocks,
    pub what: String,
    pub remedy: String,
}

/// A member of the cluster. What it would have said of itself is `None` if it did not respond.
#[derive(Serialize)]
pub struct MemberRow {
    pub id: String,
    pub name: String,
    pub role: &'static str,
    pub server: Option<&'static str>,
    /// The release of etcd, which a Chainfire member does not have.
    pub version: Option<String>,
    pub size: Option<u64>,
}

#[derive(Default)]
pub struct Report {
    pub members: Vec<MemberRow>,
    pub findings: Vec<Finding>,
    not_checked: Vec<String>,
}

impl Report {
    pub fn add(
        &mut self,
        check: Check,
        blocks: Blocks,
        what: impl Into<String>,
        remedy: impl Into<String>,
    ) {
        self.findings.push(Finding { check, blocks, what: what.into(), remedy: remedy.into() });
    }

    /// Records something that could not be checked.
    pub fn skip(&mut self, what: impl Into<String>) {
        self.not_checked.push(what.into());
    }

    /// Returns the exit status, if anything is blocked.
    pub fn failure(&self) -> Option<ExitCode> {
        match self.worst() {
            Blocks::EveryMove | Blocks::Adoption => Some(ExitCode::FAILURE),
            Blocks::LiveMigration => Some(ONLY_LIVE_MIGRATION_IS_BLOCKED.into()),
            Blocks::Nothing => None,
        }
    }

    pub fn render(&self, format: Format) -> String {
        let Self { members, findings, not_checked } = self;
        if format == Format::Json {
            let report = json!({
                "blocked": self.worst(),
                "members": members,
                "findings": findings,
                "not_checked": not_checked,
            });
            return format!("{report}\n");
        }
        let mut paragraphs = Vec::from_iter((!members.is_empty()).then(|| self.member_table()));
        let mut add_list = |heading: &str, items: String| {
            paragraphs.extend((!items.is_empty()).then(|| format!("{heading}:\n{items}")));
        };
        for blocks in Blocks::ALL {
            let listed = findings.iter().filter(|finding| finding.blocks == blocks);
            add_list(blocks.heading(), listed.map(describe).collect());
        }
        let skipped = not_checked.iter().map(|what| format!("- {}\n", one_line(what)));
        add_list("Not checked", skipped.collect());
        paragraphs.push(format!("{}\n", self.verdict()));
        paragraphs.join("\n")
    }

    fn worst(&self) -> Blocks {
        self.findings.iter().map(|finding| finding.blocks).min().unwrap_or(Blocks::Nothing)
    }

    fn verdict(&self) -> &'static str {
        match self.worst() {
            Blocks::EveryMove => "The cluster cannot move yet.",
            Blocks::Adoption => "This member cannot move in place yet.",
            Blocks::LiveMigration => "For now, the cluster can move only with all members stopped.",
            Blocks::Nothing => "Nothing that was checked blocks a move.",
        }
    }

    fn member_table(&self) -> String {
        let rows =
            self.members.iter().map(|MemberRow { id, name, role, server, version, size }| {
                row![id, name, role, server, version, size.map(|size| HumanBytes(size).to_string())]
            });
        Table::new(["id", "name", "role", "server", "version", "size"], rows).render(Format::Table)
    }
}

fn describe(Finding { blocks, what, remedy, .. }: &Finding) -> String {
    let mark = if *blocks == Blocks::Nothing { '-' } else { '!' };
    format!("{mark} {}.\n  {}.\n", one_line(what), one_line(remedy))
}
