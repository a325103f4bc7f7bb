//! Fuzzes [`gxen_properties::tables::check`].
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    gxen_properties::tables::check(input);
});
