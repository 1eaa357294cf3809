#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    chainfire::fuzz::http2_frames(input, std::path::Path::new(""));
});
