//! Tests the subcommands that an operator uses.

use std::fs;
use std::io::{BufRead, BufReader, Read};
use std::process::{Command, Stdio};

use chainfire_client::{Error, Keys};
use rustix::process::Signal;
use rustix::pty::{self, OpenptFlags};

use crate::fleet::{CHAINFIRE, Server, client_of, eventually, start_cluster};
use crate::work_dir::{Running, WorkDir};

/// Returns the output of `chainfire status`, with single spaces between its columns.
fn status(member: &Server) -> Result<String, String> {
    let squeeze =
        |text: String| Vec::from_iter(text.split(' ').filter(|word| !word.is_empty())).join(" ");
    member.run("status").map(squeeze).map_err(squeeze)
}

#[tokio::test]
async fn status_names_a_dead_member_and_replace_swaps_it() -> Result<(), Error> {
    let mut members = start_cluster(CHAINFIRE, 3, "http", &["--backup-dir=backups"]).await;
    client_of(&members).put("k", "v").await?;
    let name = members[2].ip.to_string();
    let well = async |members: &[Server]| {
        let is_settled = |text: &String| {
            text.matches(" ago ").count() == 3 && text.matches(" follower 0 ").count() == 2
        };
        eventually("all is well", async || status(&members[0]).ok().filter(is_settled)).await
    };
    let text = well(&members).await;
    assert!(
        text.contains(" leader 0 4.06 KiB of 2.00 GiB ")
            && text.matches("iB free - ").count() == 3
            && text.ends_with("All is well.\n"),
        "{text}"
    );
    for (line, cause) in [(&*name, "is running"), ("nobody", "no member has")] {
        assert!(members[0].run(&format!("member replace {line}")).unwrap_err().contains(cause));
    }

    let old_id = members[2].client().status().await?.member_id;
    members[2].stop(Signal::KILL);
    fs::remove_dir_all(members[2].data_dir()).unwrap();
    client_of(&members[..2]).put("k", "later").await?;
    let text = status(&members[0]).unwrap_err();
    assert!(
        text.contains(&format!("{name} down -"))
            && text.contains(&format!("member replace {old_id:x}`")),
        "{text}"
    );
    for urls in ["nonsense".into(), format!("http://{}:2380", members[1].ip)] {
        assert!(members[0].run(&format!("member replace {name} --peer-urls={urls}")).is_err());
        assert_eq!(members[0].client().members().await?.len(), 3);
    }

    let mut replacing = Running(
        members[0]
            .subcommand(&format!("member replace {name}"))
            .stdout(Stdio::piped())
            .spawn()
            .unwrap(),
    );
    let mut output = BufReader::new(replacing.0.stdout.take().unwrap());
    let flags =
        output.by_ref().lines().map(Result::unwrap).find(|line| line.starts_with("  --")).unwrap();
    members[2].add_flags(flags.split_whitespace());
    members[2].start();
    assert!(std::io::read_to_string(output).unwrap().ends_with("has caught up, and votes.\n"));
    assert!(replacing.0.wait().unwrap().success());
    assert!(!well(&members).await.contains(&format!("{old_id:x}")));
    assert_eq!(members[2].client().get_str("k").await?.as_deref(), Some("later"));
    Ok(())
}

#[tokio::test]
async fn without_a_quorum_a_subcommand_gives_the_cause_at_every_endpoint() {
    let mut members = start_cluster(CHAINFIRE, 3, "http", &[]).await;
    for member in &mut members[1..] {
        member.stop(Signal::KILL);
    }
    let is_leaderless = |text: &String| text.contains("There is no leader");
    let text =
        eventually("no leader", async || status(&members[0]).err().filter(is_leaderless)).await;
    assert!(!text.contains("member replace"), "{text}");

    let endpoints = Vec::from_iter(members.iter().rev().map(Server::endpoint)).join(",");
    let line = format!("workers --command-timeout=1s --endpoints={endpoints}");
    let error = members[0].run(&line).unwrap_err();
    let first = format!("call: {}: etcdserver: no leader; ", members[0].endpoint());
    assert!(error.contains(&first) && error.matches("Connection refused").count() == 2, "{error}");
}

#[tokio::test]
async fn a_store_warns_before_its_quota_and_can_lift_its_own_alarm() -> Result<(), Error> {
    let member = start_cluster(
        CHAINFIRE,
        1,
        "http",
        &["--quota-backend-bytes=1000000", "--auto-disarm-nospace"],
    )
    .await
    .remove(0);
    let client = member.client();
    client.put("large", vec![0; 920_000]).await?;
    member.await_log("the store is nearly full").await;
    assert!(status(&member).unwrap_err().contains("has used 92% of its quota"));
    assert!(client.put("more", vec![0; 100_000]).await.is_err());
    assert!(status(&member).unwrap_err().contains("has reached its quota"));
    assert!(client.timestamp().await.is_err());

    client.delete(Keys::prefix("")).await?;
    client.compact(client.seen_revision()).await?;
    eventually("it takes writes again", async || client.put("small", "").await.ok()).await;
    assert!(member.log().contains("lifted the NOSPACE alarm") && status(&member).is_ok());
    Ok(())
}

/// Runs a command that must succeed, and returns what it wrote to its terminal.
fn on_terminal(mut command: Command) -> String {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let screen = pty::openpt(flags).unwrap();
    pty::unlockpt(&screen).unwrap();
    let terminal = pty::ioctl_tiocgptpeer(&screen, flags).unwrap();
    command.env("TERM", "xterm").stdout(terminal.try_clone().unwrap()).stderr(terminal);
    let mut child = command.spawn().unwrap();
    // Reading from the terminal ends, with an error, only once no process has it open.
    drop(command);
    let mut shown = Vec::new();
    let _ = fs::File::from(screen).read_to_end(&mut shown);
    let shown = String::from_utf8_lossy(&shown).into_owned();
    assert!(child.wait().unwrap().success(), "{shown}");
    shown
}

#[test]
fn long_jobs_show_progress_only_on_a_terminal() {
    let dir = WorkDir::used(Signal::TERM);
    for (line, step) in [
        ("verify --data-dir=default.etcd", "Checking the backend"),
        ("snapshot save saved.db --data-dir=default.etcd", "Writing the snapshot"),
        ("snapshot restore saved.db --data-dir=restored", "Importing the keys"),
    ] {
        let mut command = Command::new(CHAINFIRE);
        command.current_dir(dir.0.path()).args(line.split(' '));
        let shown = on_terminal(command);
        assert!(shown.contains(step), "{shown}");
    }
    let piped = Command::new(CHAINFIRE)
        .current_dir(dir.0.path())
        .args(["snapshot", "status", "saved.db"])
        .output();
    assert_eq!(piped.unwrap().stderr, b"");
}

#[test]
fn completions_have_subcommands_and_the_servers_flags() {
    for shell in ["bash", "zsh", "fish"] {
        let script = WorkDir::new().subcommand(&format!("completions {shell}"));
        assert!(
            ["retire-snapshot", "listen-client-urls", "cacert"]
                .iter()
                .all(|word| script.contains(word))
        );
    }
}
