//! The fuzzing entry points. Each passes arbitrary bytes to one of this project's parsers, and must
//! not panic.
//!
//! The targets in `fuzz/` call them, and so do the tests below, with seeded mutations of the same
//! samples. Each function is given an empty directory for files, and returns whether the input was
//! accepted.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use chainfire_proto::internal::{
    EtcdEntry, Identity, LogFrame, Member, Membership, PeerBatch, PeerMessage, Position,
};
use chainfire_tls as tls;
use futures_util::FutureExt;
use prost::Message;

use crate::config::{self, Config};
use crate::etcd;
use crate::etcd::{Source, files};
use crate::raft::Limits;
use crate::raft::replica::{Replica, Settings};
use crate::server::{ApplierHandle, applied_state};
use crate::storage::backend::Backend;
use crate::storage::disk::memory::MemoryDisk;
use crate::storage::wal::{self, Log, Replay, Wal};
use crate::store::{self, Machine, Members, first_batch};

const START: Position = Position { index: 1, term: 1 };

/// Reads the input as the bytes after a log segment's header, and then as the content of a frame
/// with correct checksums.
pub fn log_records(input: &[u8], _: &Path) -> bool {
    let identity = Identity { member_id: 1, cluster_id: 1 };
    let read = |disk: &MemoryDisk| Replay::read(Box::new(disk.clone()), identity, 0, 0);
    let [raw, framed] = [(); 2].map(|()| {
        let disk = MemoryDisk::default();
        Wal::create(&disk, identity, Log::at(START), 0).unwrap();
        disk
    });
    raw.tamper("0000000000000001.log", |file| file.extend(input));
    let _ = read(&raw);

    let Ok(LogFrame { records }) = LogFrame::decode(input) else { return false };
    let options = wal::Options { segment_bytes: 4096, segments_to_keep: 0 };
    read(&framed).unwrap().resume(options).unwrap().0.append(records).unwrap();
    let Ok(Replay { log, .. }) = read(&framed) else { return false };
    log.base == START && member_of_three().replay(&log.entries).is_ok()
}

/// Passes the input as a batch of peer messages to a member that has just started.
pub fn peer_messages(input: &[u8], _: &Path) -> bool {
    let Ok(PeerBatch { messages }) = PeerBatch::decode(input) else { return false };
    run_replica(member_of_three(), messages)
}

/// Passes the input as a stream of etcd's Raft messages to a member of a cluster that is shared
/// with etcd.
pub fn etcd_messages(mut input: &[u8], _: &Path) -> bool {
    let settings = store::mixed::settings(&Config::default(), 6);
    let mut messages = Vec::new();
    while let Some(Ok(message)) = etcd::mixed::read_frame(&mut input, 1 << 20).now_or_never() {
        messages.extend(etcd::mixed::from_etcd(message, settings));
    }
    run_replica(member_of_three(), messages)
}

/// Returns whether the messages made the member apply an entry.
fn run_replica(mut machine: Machine, messages: Vec<PeerMessage>) -> bool {
    let settings = Settings {
        id: 1,
        election_ticks: 10,
        pre_vote: true,
        initial_election_tick_advance: false,
        catch_up_entries: 10,
        limits: Limits::DEFAULT,
        seed: 0,
    };
    let mut replica =
        Replica::<ApplierHandle>::new(&settings, Log::at(START), &applied_state(machine.view()))
            .unwrap();
    for message in messages {
        if replica.handle_message(2, message).is_err() {
            return false;
        }
        loop {
            replica.handle_applied(&applied_state(machine.view()));
            let actions = replica.take_actions(|_| true);
            if machine.replay(actions.committed_entries.iter().map(|(entry, _)| entry)).is_err() {
                return false;
            }
            match actions.records.last() {
                Some(&(number, _)) => replica.handle_persisted(number),
                None => break,
            }
        }
    }
    machine.view().applied != START
}

/// Imports the input as an etcd snapshot, without checking its trailing hash. Whatever can be
/// imported must also load and be readable.
pub fn etcd_snapshot(input: &[u8], folder: &Path) -> bool {
    let (path, mut engine) = (folder.join("db"), Backend::in_memory());
    fs::write(&path, input).unwrap();
    let _ = etcd::status(&path);
    let import = |source: Source| source.import(&mut engine, &Members::default(), START, None);
    if Source::open(&path).and_then(import).is_err() {
        return false;
    }
    let mut machine = Machine::load(engine.reader().unwrap(), 0).unwrap();
    machine.prune(usize::MAX);
    machine.view().hash_all().unwrap();
    true
}

/// Reads the input as a segment of etcd's log. It is also decoded directly as an entry and as a
/// `.snap` file's content, because checksums would keep most inputs from reaching those parsers.
pub fn etcd_log(input: &[u8], folder: &Path) -> bool {
    fs::write(folder.join("0000000000000000-0000000000000000.wal"), input).unwrap();
    let config = Config { bcrypt_cost: 4, ..Config::default() };
    let is_entry =
        EtcdEntry::decode(input).is_ok_and(|entry| etcd::translate(entry, &config).is_ok());
    let is_snapshot = files::RaftSnapshot::decode(input.to_vec().into())
        .is_some_and(|snapshot| etcd::members_in(&snapshot).is_some());
    let is_segment = files::read_log(folder, 0)
        .is_ok_and(|records| records.len() > 3 && files::Tail::after(0, records).is_ok());
    is_segment || is_entry || is_snapshot
}

/// Parses the input as a config file, and as a command line with one argument on each line.
pub fn flags(input: &[u8], folder: &Path) -> bool {
    let path = folder.join("config");
    fs::write(&path, input).unwrap();
    let is_file = config::parse(["--config-file".into(), path.into()], []).is_ok();
    // The `config` flags are left out, because they would read whichever file the input happened to
    // name.
    let lines = input.split(|&byte| byte == b'\n').filter(|line| !line.is_empty());
    let args = lines.map(|line| OsString::from_vec(line.into()));
    is_file
        | config::parse(args.filter(|arg| !arg.to_string_lossy().contains("config")), []).is_ok()
}

/// Parses the input as a gateway request: a route, a space and a body.
pub fn gateway_requests(input: &[u8], _: &Path) -> bool {
    let mut parts = input.splitn(2, |&byte| byte == b' ');
    let route = String::from_utf8_lossy(parts.next().unwrap_or_default());
    let parsing = crate::api::parse_gateway_request(&route, parts.next().unwrap_or_default());
    parsing.now_or_never().expect("nothing waits for input")
}

/// Reads the input as the frames after HTTP/2's preface. It counts as accepted if an authority in
/// it was repaired.
pub fn http2_frames(input: &[u8], _: &Path) -> bool {
    let repaired = crate::net::repair_frames(input, usize::MAX);
    assert!(crate::net::repair_frames(input, 7) == repaired, "the result depends on the reads");
    repaired != input
}

/// Reads the input as the first bytes from a TLS client. It counts as accepted if the server went
/// on to wait for more.
pub fn tls_client_hello(input: &[u8], _: &Path) -> bool {
    let own = rcgen::generate_simple_self_signed([]).unwrap();
    let identity = tls::Identity::new(vec![own.cert.into()], &own.signing_key.into()).unwrap();
    let mut socket = tokio::io::join(input, tokio::io::sink());
    let handshake = async {
        let hello = tls::ClientHello::read(&mut socket).await.ok()?;
        tls::Config::new(Some(identity), None).accept(socket, hello).await.err()
    };
    let failure = handshake.now_or_never().expect("nothing waits for input");
    failure.is_some_and(|error| error.kind() == std::io::ErrorKind::UnexpectedEof)
}

/// Parses the input as each kind of TLS file, and as one certificate in DER.
pub fn certificates(input: &[u8], _: &Path) -> bool {
    let _ = (tls::pem::authorities(input), tls::pem::private_key(input));
    let _ = tls::pem::revoked_serials(input);
    let chain = tls::pem::chain(input).unwrap_or_else(|_| vec![input.to_vec().into()]);
    tls::Certificate::parse(&chain[0]).is_ok_and(|leaf| leaf.is_valid_for("a.db.test"))
}

fn member_of_three() -> Machine {
    let members = (1..=3).map(|id| Member { id, ..Default::default() }).collect();
    let mut engine = Backend::in_memory();
    engine.commit(&first_batch(&Membership { members, removed: vec![] }.into(), START)).unwrap();
    Machine::load(engine.reader().unwrap(), 0).unwrap()
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    const MUTATIONS: u64 = 300;

    fn mutate(sample: &[u8], random: &mut StdRng) -> Vec<u8> {
        let mut input = sample.to_vec();
        // Most of a database file is zeros, so a position with content is preferred.
        let mut places = std::iter::repeat_with(|| random.gen_range(0..sample.len()));
        let at = places.by_ref().take(100).find(|&at| sample[at] != 0).unwrap_or(0);
        let end = sample.len().min(at + random.gen_range(1..12));
        match random.gen_range(0..8) {
            0 => input.truncate(at),
            1 => drop(input.drain(at..end)),
            2 => drop(input.splice(at..at, sample[at..end].iter().copied())),
            3 => input[at..end].fill(0xff),
            _ => input[at] ^= 1 << random.gen_range(0..8),
        }
        input
    }

    fn survives_mutations(name: &str, parser: fn(&[u8], &Path) -> bool) {
        let folder = tempfile::tempdir().unwrap();
        let samples = fs::read_dir(Path::new("fuzz/samples").join(name)).unwrap();
        let samples: Vec<_> = samples.map(|entry| entry.unwrap().path()).collect();
        assert!(!samples.is_empty());
        for path in samples {
            let sample = fs::read(&path).unwrap();
            assert!(parser(&sample, folder.path()), "{path:?} is refused");
            let accepted = (0..MUTATIONS).filter(|&seed| {
                println!("{path:?}, seed {seed}");
                parser(&mutate(&sample, &mut StdRng::seed_from_u64(seed)), folder.path())
            });
            assert!((1..MUTATIONS).contains(&(accepted.count() as u64)), "{path:?}");
        }
    }

    macro_rules! each {
        ($($parser:ident),*) => {$(
            #[test]
            fn $parser() {
                survives_mutations(stringify!($parser), super::$parser);
            }
        )*};
    }

    each!(
        log_records,
        peer_messages,
        etcd_snapshot,
        etcd_log,
        etcd_messages,
        flags,
        gateway_requests,
        http2_frames,
        tls_client_hello,
        certificates
    );
}
