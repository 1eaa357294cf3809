#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    chainfire::fuzz::tls_client_hello(input, tempfile::tempdir().unwrap().path());
});
