//! Fills every service through the subcommands, and checks that a snapshot restores all of it.

use std::fs;
use std::time::Duration;

use chainfire_client::Error;
use rustix::process::Signal;
use serde_json::{Value, json};

use super::tenants::{as_user, with_tenants};
use crate::fleet::{Server, eventually};

fn run_as_root(member: &Server, line: &str) -> Value {
    let text = member.run(&format!("{line} --user=root:root -w json")).unwrap();
    if text.is_empty() { Value::Null } else { serde_json::from_str(&text).unwrap() }
}

fn column(member: &Server, line: &str, title: &str) -> Value {
    run_as_root(member, line).as_array().unwrap().iter().map(|row| row[title].clone()).collect()
}

#[tokio::test]
async fn everything_survives_a_snapshot_and_no_number_comes_twice() -> Result<(), Error> {
    let (mut member, root) = with_tenants(&["a"]).await;
    let tenant = as_user(&member, "a");
    let lease = tenant.lease(Duration::from_secs(3600)).await?;
    tenant.put_with_lease("k", "v", &lease).await?;
    for line in [
        "tenant quota a --max-keys=1",
        "tenant create b --max-bytes=9",
        "tenant create c",
        "tenant delete c",
        "store register s:1 --timeout=1h",
        "region split m",
        "region split t",
        "region merge 5 3",
        "mount register m",
        "mount register old",
        "mount retire old --purge",
        "fs -m m mkdir /d",
        "fs -m m create /d/f --size=7",
        "fs -m m ln /d/f /d/g",
        "fs -m m snapshot /d",
        "fs -m m quota /d --max-inodes=5",
        "fs -m m rm /d/f",
        "fs -m m mv /d /e",
        "fs -m m set /e/g --size=8 --mode=600",
        "tso timestamp",
    ] {
        run_as_root(&member, line);
    }
    let views = |member: &Server| {
        json!([
            column(member, "tenant list", "max_keys"),
            column(member, "store list", "state"),
            column(member, "region list", "end"),
            column(member, "region get z", "id"),
            column(member, "mount list", "state"),
            column(member, "fs -m m ls /e", "mode"),
            column(member, "fs -m m ls --snapshot=1", "size"),
            run_as_root(member, "fs -m m quota /e"),
        ])
    };
    let usage = json!([{ "inodes": 1, "max_inodes": 5, "bytes": 8, "max_bytes": null }]);
    let expected =
        json!([[1, null], ["up"], ["m", null], [3], ["active", "retired"], ["600"], [7, 7], usage]);
    assert_eq!(views(&member), expected);
    let moved = &column(&member, "fs -m m ls /", "inode")[0];
    for (flag, names) in [("", json!(["g"])), (" --snapshot=1", json!(["f", "g"]))] {
        assert_eq!(
            column(&member, &format!("fs -m m ls --directory={moved}{flag}"), "name"),
            names
        );
    }
    let table = member.run("tenant list --user=root:root").unwrap();
    assert!(table.starts_with("NAME  KEYS  MAX KEYS  BYTES  MAX BYTES  USERS\na     1     1         2      -          a\n"), "{table}");

    let (ip, serves) =
        (member.ip, async || eventually("it serves", async || root.get("k").await.ok()).await);
    member.stop(Signal::KILL);
    member.run(&format!("snapshot save backup.db --data-dir={ip}.etcd")).unwrap();
    member.start();
    serves().await;
    // Each start reserves a new window, so these numbers lie beyond the window in the backup.
    let lost = (root.timestamps(1000).await?.end, root.alloc_ids(1000).await?.end);
    member.stop(Signal::KILL);
    fs::remove_dir_all(member.data_dir()).unwrap();
    let flags = format!(
        "--name={ip} --initial-cluster={ip}=http://{ip}:2380 --initial-advertise-peer-urls=http://{ip}:2380"
    );
    let report =
        member.run(&format!("snapshot restore backup.db {flags} --id-margin=5000")).unwrap();
    assert!(!report.contains("Warning"), "{report}");
    member.start();
    serves().await;

    assert_eq!(views(&member), expected);
    assert_eq!(root.alloc_ids(1).await?.start, lost.1 + 4000);
    assert!(root.timestamp().await? > lost.0 + (7_000_000 << 16));
    assert_eq!(tenant.get_str("k").await?.as_deref(), Some("v"));
    lease.revoke().await?;
    assert_eq!(tenant.get("k").await?, None);
    Ok(())
}
