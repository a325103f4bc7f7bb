//! From Xen's jump into the image to safe code, and the way out again.

use core::ffi::CStr;
use core::sync::atomic::AtomicU32;
use core::{ptr, slice};

use xen_sys::{SHUTDOWN_crash, SHUTDOWN_poweroff, evtchn_reset, start_info};

use super::hypercall::DOMID_SELF;
use super::{paging, shared_info, xen};
use crate::{Mfn, PAGE_BYTES};

// The notes that make the file a PV kernel, and its first instructions.
#[cfg(panic = "abort")]
core::arch::global_asm!(
    r#"
    .macro xen_note kind, value:vararg
        .balign 4
        .long 4, 3f - 2f, \kind
        .asciz "Xen"
    2:  \value
    3:  .balign 4
    .endm

    .pushsection .note.Xen, "a", @note
    xen_note {entry}, .quad gxen_start
    xen_note {virtual_base}, .quad 0
    xen_note {physical_offset}, .quad 0
    xen_note {version}, .asciz "xen-3.0"
    xen_note {loader}, .asciz "generic"
    .popsection

    .globl gxen_start, gxen_unreachable
    gxen_start:
        lea rsp, [rip + gxen_stack_top]
        mov rdi, rsi
        call {start}
    gxen_unreachable:
        ud2
    "#,
    entry = const xen_sys::XEN_ELFNOTE_ENTRY,
    virtual_base = const xen_sys::XEN_ELFNOTE_VIRT_BASE,
    physical_offset = const xen_sys::XEN_ELFNOTE_PADDR_OFFSET,
    version = const xen_sys::XEN_ELFNOTE_XEN_VERSION,
    loader = const xen_sys::XEN_ELFNOTE_LOADER,
    start = sym start,
);

/// A page of rings that the toolstack set up, and the number of its event channel.
pub type Rings = (&'static [AtomicU32; PAGE_BYTES / 4], u32);

/// Xen's start info, in safe types.
pub struct Start {
    pub(crate) command_line: &'static str,
    pub(crate) ramdisk: &'static [u8],
    pub(crate) console: Rings,
    pub(crate) store: Rings,
}

/// How a domain ends.
#[derive(Clone, Copy, Debug)]
pub enum Exit {
    /// Its work is done.
    PowerOff,
    /// It cannot go on.
    Crash,
}

/// Ends the domain, once the console has had a moment to drain.
pub fn exit(how: Exit) -> ! {
    log::logger().flush();
    // Peers learn of the end from their event channels, even if dom0 keeps the dead domain.
    let _ = xen::event_op(evtchn_reset { dom: DOMID_SELF });
    loop {
        let _ = xen::shut_down(match how {
            Exit::PowerOff => SHUTDOWN_poweroff,
            Exit::Crash => SHUTDOWN_crash,
        });
    }
}

#[cfg(panic = "abort")]
#[panic_handler]
fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
    match info.location() {
        Some(place) => log::error!("panic at {place}: {}", info.message()),
        None => log::error!("panic: {}", info.message()),
    }
    exit(Exit::Crash)
}

#[cfg_attr(not(panic = "abort"), expect(dead_code, reason = "only an image boots"))]
extern "C" fn start(info: &'static start_info) -> ! {
    unsafe extern "Rust" {
        /// Defined by `entry!`.
        safe fn gxen_main(start: Start) -> !;
    }
    // SAFETY: this is the first thing to run, and `info` is Xen's.
    unsafe { paging::init(info) };
    // Without this page there is no clock and no event, and so no console to say why.
    if shared_info::init(Mfn(info.shared_info / PAGE_BYTES as u64)).is_err() {
        exit(Exit::Crash);
    }
    // SAFETY: the union holds `domU` in every domain but dom0.
    let console = unsafe { info.console.domU };
    // SAFETY: the toolstack set these frames aside for the rings of the console and of xenstore.
    let [console_page, store_page] =
        [console.mfn, info.store_mfn].map(|it| unsafe { ring_page(Mfn(it)) });
    // SAFETY: `i8` and `u8` have the same layout.
    let line: &[u8; 1024] = unsafe { &*ptr::from_ref(&info.cmd_line).cast() };
    let line = CStr::from_bytes_until_nul(line).ok().and_then(|line| line.to_str().ok());
    let ramdisk = match (info.mod_start as usize, info.mod_len as usize) {
        (0, _) => &[],
        // SAFETY: Xen mapped the ramdisk there, and nothing writes or unmaps it.
        (start, len) => unsafe { slice::from_raw_parts(ptr::with_exposed_provenance(start), len) },
    };
    let (console, store) = ((console_page, console.evtchn), (store_page, info.store_evtchn));
    gxen_main(Start { command_line: line.unwrap_or_default(), ramdisk, console, store })
}

/// A page of the initial mapping, as shared memory.
///
/// # Safety
/// The frame must be one of this domain's that holds no Rust object.
unsafe fn ring_page(frame: Mfn) -> &'static [AtomicU32; PAGE_BYTES / 4] {
    // SAFETY: the caller vouches for the frame, which stays mapped and writable.
    unsafe { &*ptr::with_exposed_provenance(paging::own_address(frame)) }
}
