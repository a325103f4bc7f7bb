//! The few calls of libxenctrl for which `xl` has no command, or only a slow one.
//!
//! Invariant: the library matches the running Xen, because the layout of its calls changes
//! with every release. The library hides that; the signatures here are the same in Xen 4.19 to 4.21.

use std::ffi::{c_int, c_uint, c_ulong, c_void};
use std::io;
use std::ops::Range;
use std::ptr::null_mut;

use libloading::{Library, Symbol};

use super::{DomId, Domain, Life, Reason, Uuid};
use crate::error::{Error, Kind, Result};

const DYING: u32 = 1 << 0;
const SHUTDOWN: u32 = 1 << 2;
const PAUSED: u32 = 1 << 3;
const REASON_SHIFT: u32 = 16;
const REASON_CRASH: c_int = 3;

type Handle = *mut c_void;

/// The unchanging start of `xen_domctl_getdomaininfo`, and ample room for the rest.
#[repr(C)]
struct DomainInfo {
    domain: u16,
    flags: u32,
    memory_and_time: [u64; 7],
    vcpus_and_label: [u32; 3],
    handle: [u8; 16],
    rest: [u8; 932],
}

/// An open libxenctrl.
pub struct Ctrl {
    library: Library,
    handle: Handle,
}

/// The running hypervisor's version, if there is one.
pub fn xen_version() -> Option<(u32, u32)> {
    let part = |name| std::fs::read_to_string(format!("/sys/hypervisor/version/{name}")).ok();
    Some((part("major")?.trim().parse().ok()?, part("minor")?.trim().parse().ok()?))
}

impl Ctrl {
    /// Loads the library and opens the hypervisor's control interface.
    pub fn open() -> Result<Self> {
        let unavailable = |what: String, advice| Error::new(Kind::Unavailable, what, advice);
        let (major, minor) = xen_version()
            .ok_or_else(|| unavailable("this system does not run on Xen".into(), "boot Xen"))?;
        let name = format!("libxenctrl.so.{major}.{minor}");
        // SAFETY: libxenctrl's initialisers have no preconditions.
        let library = unsafe { Library::new(&name) }.map_err(|error| {
            unavailable(format!("cannot load {name}: {error}"), "install Xen's tools (xen-utils)")
        })?;
        let mut ctrl = Self { library, handle: null_mut() };
        type Open = unsafe extern "C" fn(*mut c_void, *mut c_void, c_uint) -> Handle;
        // SAFETY: the type is that of xenctrl.h, and null asks for the default loggers.
        ctrl.handle =
            unsafe { ctrl.symbol::<Open>("xc_interface_open")?(null_mut(), null_mut(), 0) };
        if ctrl.handle.is_null() {
            let what = format!("cannot control Xen: {}", io::Error::last_os_error());
            return Err(unavailable(what, "run this as root in dom0"));
        }
        Ok(ctrl)
    }

    /// # Safety
    /// `T` must be the type of the function `name`.
    unsafe fn symbol<T>(&self, name: &str) -> Result<Symbol<'_, T>> {
        // SAFETY: the caller vouches for the type.
        unsafe { self.library.get(name.as_bytes()) }.map_err(|error| {
            Error::new(Kind::Unavailable, error, "use a Xen release that `gxen doctor` accepts")
        })
    }

    /// The domain with the lowest number from `first` on.
    pub fn next_domain(&self, first: DomId) -> Result<Option<Domain>> {
        type List = unsafe extern "C" fn(Handle, u32, c_uint, *mut DomainInfo) -> c_int;
        // SAFETY: the structure holds only integers, for which zero is valid.
        let mut info: DomainInfo = unsafe { std::mem::zeroed() };
        // SAFETY: the type is that of xenctrl.h; `info` has room for the one entry asked for.
        let count = unsafe {
            self.symbol::<List>("xc_domain_getinfolist")?(self.handle, first.into(), 1, &mut info)
        };
        check(count, format_args!("list its domains"))?;
        let uuid = Uuid(u128::from_be_bytes(info.handle));
        Ok((count > 0).then(|| Domain { id: info.domain, uuid, life: life(info.flags) }))
    }

    /// Undoes one pause of a domain.
    pub fn unpause(&self, id: DomId) -> Result<()> {
        type Unpause = unsafe extern "C" fn(Handle, u32) -> c_int;
        // SAFETY: the type is that of xenctrl.h, and the handle is open.
        let status =
            unsafe { self.symbol::<Unpause>("xc_domain_unpause")?(self.handle, id.into()) };
        check(status, format_args!("unpause domain {id}"))
    }

    /// Shuts a domain down as crashed.
    pub fn crash(&self, id: DomId) -> Result<()> {
        type Shutdown = unsafe extern "C" fn(Handle, u32, c_int) -> c_int;
        // SAFETY: the type is that of xenctrl.h, and the handle is open.
        let status = unsafe {
            self.symbol::<Shutdown>("xc_domain_shutdown")?(self.handle, id.into(), REASON_CRASH)
        };
        check(status, format_args!("stop domain {id}"))
    }

    /// `XEN_DOMCTL_set_target`.
    pub fn set_target(&self, model: DomId, guest: DomId) -> Result<()> {
        type SetTarget = unsafe extern "C" fn(Handle, u32, u32) -> c_int;
        // SAFETY: the type is that of xenctrl.h, and the handle is open.
        let status = unsafe {
            self.symbol::<SetTarget>("xc_domain_set_target")?(
                self.handle,
                model.into(),
                guest.into(),
            )
        };
        check(status, format_args!("make domain {model} the device model of domain {guest}"))
    }

    /// `XEN_DOMCTL_iomem_permission`.
    pub fn permit_iomem(&self, id: DomId, frames: Range<u64>) -> Result<()> {
        type Permit = unsafe extern "C" fn(Handle, u32, c_ulong, c_ulong, u8) -> c_int;
        let (first, count) = (frames.start, frames.end - frames.start);
        // SAFETY: the type is that of xenctrl.h, and the handle is open.
        let status = unsafe {
            self.symbol::<Permit>("xc_domain_iomem_permission")?(
                self.handle,
                id.into(),
                first,
                count,
                1,
            )
        };
        check(status, format_args!("let domain {id} map frames {frames:#x?}"))
    }
}

impl Drop for Ctrl {
    fn drop(&mut self) {
        type Close = unsafe extern "C" fn(Handle) -> c_int;
        // SAFETY: the type is that of xenctrl.h; the handle is open or null, and is not used again.
        let _ =
            unsafe { self.symbol::<Close>("xc_interface_close").map(|close| close(self.handle)) };
    }
}

fn check(status: c_int, attempt: std::fmt::Arguments<'_>) -> Result<()> {
    if status >= 0 {
        return Ok(());
    }
    let error = io::Error::last_os_error();
    Err(Error::failed(format!("Xen refused to {attempt}: {error}"), "see `xl dmesg`"))
}

fn life(flags: u32) -> Life {
    if flags & DYING != 0 {
        Life::Dying
    } else if flags & SHUTDOWN != 0 {
        Life::Shutdown(match (flags >> REASON_SHIFT) as u8 {
            0 => Reason::Poweroff,
            1 => Reason::Reboot,
            2 => Reason::Suspend,
            4 => Reason::Watchdog,
            5 => Reason::SoftReset,
            _ => Reason::Crash,
        })
    } else if flags & PAUSED != 0 {
        Life::Paused
    } else {
        Life::Running
    }
}
