//! Real etcd reads what is written here, and writes what is read here, in `compat-tests/`.

use super::*;

fn write(rows: u32, layout: Layout) -> (Layout, Vec<u8>) {
    let mut writer = Writer::new(Vec::new(), layout).unwrap();
    writer.end_bucket("empty").unwrap();
    for row in 0..rows {
        let (key, value) = self::row(row);
        writer.row(&key, value).unwrap();
    }
    writer.end_bucket("full").unwrap();
    writer.finish().unwrap()
}

/// Long keys make the tree deep; some values overflow a leaf.
fn row(nth: u32) -> (Vec<u8>, Vec<u8>) {
    (nth.to_be_bytes().repeat(200), vec![nth as u8; if nth % 50 == 7 { 40_000 } else { 3000 }])
}

#[test]
fn trees_of_every_depth_read_back() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("db");
    for rows in (0..40).chain([200, 2000]) {
        let (layout, _) = write(rows, Layout::default());
        let (again, file) = write(rows, layout);
        assert_eq!((again, file.len() as u64), (layout, layout.bytes()));
        std::fs::write(&path, file).unwrap();

        let database = Database::open(&path).unwrap();
        assert!(database.bucket_names().eq([&b"empty"[..], b"full"]));
        let mut found = Vec::new();
        for bucket in ["empty", "full"] {
            let collect = |key: &[u8], value: &[u8]| {
                found.push((key.to_vec(), value.to_vec()));
                Ok(())
            };
            database.for_each(bucket, collect).unwrap();
        }
        assert!(found.into_iter().eq((0..rows).map(row)), "{rows} rows");
    }
}
