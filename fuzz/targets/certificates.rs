#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    chainfire::fuzz::certificates(input, tempfile::tempdir().unwrap().path());
});
