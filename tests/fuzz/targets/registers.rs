//! Fuzzes [`gxen_properties::registers::check`].
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    gxen_properties::registers::check(input);
});
