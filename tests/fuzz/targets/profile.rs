//! Fuzzes [`gxen_properties::profile::check`].
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    gxen_properties::profile::check(input);
});
