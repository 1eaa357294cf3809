#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    chainfire::fuzz::etcd_messages(input, tempfile::tempdir().unwrap().path());
});
