//! Fuzzes [`gxen_properties::xenstore::check`].
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    gxen_properties::xenstore::check(input);
});
