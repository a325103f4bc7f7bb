//! Fuzzes [`gxen_properties::ring::check`].
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    gxen_properties::ring::check(input);
});
