//! Fuzzes [`gxen_properties::operations::check`].
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    gxen_properties::operations::check(input);
});
