//! Checks a build without the feature `sled`. Run it with
//! `cargo test --no-default-features --test without_sled`.

#![cfg(not(feature = "sled"))]

use std::io;
use std::path::Path;

use chainfire::ClusterBuilder;
use chainfire::backend::{Redb, StorageBackend, Store};

const REFUSAL: &str = "built without the Cargo feature \"sled\"";

/// redb under sled's name, which is all that a data directory records of its backend.
struct NamedSled;

impl StorageBackend for NamedSled {
    fn name(&self) -> &str {
        "sled"
    }

    fn create(&self, path: &Path) -> io::Result<Box<dyn Store>> {
        Redb::default().create(path)
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn Store>> {
        Redb::default().open(path)
    }
}

#[tokio::test]
async fn the_flag_is_refused_and_nothing_is_created() {
    let folder = tempfile::tempdir().unwrap();
    let builder = ClusterBuilder::new(1).data_dir(&folder).flag("backend", "sled");
    let error = builder.build().await.unwrap_err().to_string();
    assert!(error.contains(REFUSAL), "{error}");
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}

#[tokio::test]
async fn a_sled_directory_is_refused_and_keeps_its_data() {
    let folder = tempfile::tempdir().unwrap();
    let builder = || ClusterBuilder::new(1).data_dir(&folder);
    let cluster = builder().backend(NamedSled).build().await.unwrap();
    cluster.kv().put("key", "value").await.unwrap();
    cluster.shutdown().await.unwrap();

    let error = builder().build().await.unwrap_err().to_string();
    assert!(error.contains(REFUSAL), "{error}");

    let cluster = builder().backend(NamedSled).build().await.unwrap();
    assert_eq!(cluster.kv().get_str("key").await.unwrap().as_deref(), Some("value"));
    cluster.shutdown().await.unwrap();
}
