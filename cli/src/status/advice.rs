//! What an operator can do about a guest's trouble.

use gxen_protocol::Reason;

/// For a guest whose GPU no driver has.
pub const NO_DRIVER: &str = "load nouveau in the guest; if it has failed, `dmesg` there says why";

/// For a fault with this first cause.
pub fn for_cause(cause: Reason) -> &'static str {
    match cause {
        Reason::Hang => {
            "mend the program, or raise `timeout` with `gxen set` if its kernel is only long"
        }
        Reason::PageFault => "mend the program; `dmesg` in the guest names it and the address",
        Reason::EngineError => "mend the program; `dmesg` in the guest names it and the error",
        Reason::BadChannel => {
            "mend the program that `dmesg` in the guest names; if none, reload nouveau there"
        }
        Reason::ChannelQuota => "run fewer programs on the guest's GPU at once",
        Reason::TableQuota => {
            "run fewer programs at once, or map less; `gxen up --page-tables` sets a limit on this"
        }
        Reason::PinQuota => {
            "raise or remove `mapped_ram` in the guest's `vgpu` line, and `gxen up --mapped-ram` if \
             that is set; or have the program map less RAM"
        }
        Reason::BadGrant => {
            "see `xl dmesg`: the guest mapped a page that is not its RAM, or Xen is short of memory"
        }
        Reason::GrantTableFull => {
            "raise `max_grant_frames` in the guest's file: its disks, interfaces and programs hold \
             more grants than that allows"
        }
        Reason::Reset => "reload nouveau in the guest",
        Reason::GpuLost => "reload nouveau in the guest; A3's console says what the GPU did",
    }
}
