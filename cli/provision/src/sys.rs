//! The system calls that the standard library lacks. All of the crate's `unsafe` is here.

use std::ffi::CStr;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{io, ptr};

use gxen_gf100::Mmio;

const MODULE_INIT_COMPRESSED_FILE: libc::c_int = 4;
/// Every register of a GF100 is in this much of BAR0.
const REGISTER_BYTES: usize = 16 << 20;

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

fn check(result: impl Into<i64>) -> io::Result<()> {
    if result.into() < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// Mounts one of the kernel's own file systems.
pub fn mount(kind: &CStr, target: &CStr) -> io::Result<()> {
    // SAFETY: the strings end in NUL and outlive the call, and the data may be null.
    check(unsafe { libc::mount(kind.as_ptr(), target.as_ptr(), kind.as_ptr(), 0, ptr::null()) })
}

/// Loads a kernel module, which the kernel unpacks if it is `compressed`.
pub fn load_module(file: &File, options: &CStr, compressed: bool) -> io::Result<()> {
    let flags = if compressed { MODULE_INIT_COMPRESSED_FILE } else { 0 };
    // SAFETY: the descriptor is open, and the options end in NUL and outlive the call.
    check(unsafe {
        libc::syscall(libc::SYS_finit_module, file.as_raw_fd(), options.as_ptr(), flags)
    })
}

/// Sends a DRM driver one of its own commands, whose argument is `words` and holds no pointer.
pub fn drm_command<const N: usize>(
    device: &File,
    command: u8,
    words: &mut [u32; N],
) -> io::Result<()> {
    const DRIVER_COMMANDS: u32 = 0x40;
    let request = libc::_IOWR::<[u32; N]>(b'd'.into(), DRIVER_COMMANDS + u32::from(command));
    // SAFETY: DRM copies in and out no more than the size in the request, which is that of `words`.
    check(unsafe { libc::ioctl(device.as_raw_fd(), request, words.as_mut_ptr()) })
}

/// From now on, a request to end the process only sets [`interrupted`].
pub fn catch_interrupts() {
    extern "C" fn note(_signal: libc::c_int) {
        INTERRUPTED.store(true, Ordering::Relaxed);
    }
    for signal in [libc::SIGHUP, libc::SIGINT, libc::SIGTERM] {
        // SAFETY: the handler only stores to an atomic.
        unsafe { libc::signal(signal, note as *const () as libc::sighandler_t) };
    }
}

/// Whether the process has been asked to end.
pub fn interrupted() -> bool {
    INTERRUPTED.load(Ordering::Relaxed)
}

/// A GPU's registers, mapped from its `resource0` in sysfs.
pub struct Registers(*mut libc::c_void);

impl Registers {
    pub fn map(resource: &File) -> io::Result<Self> {
        let (access, fd) = (libc::PROT_READ | libc::PROT_WRITE, resource.as_raw_fd());
        // SAFETY: the kernel picks the address, so the mapping replaces nothing.
        match unsafe {
            libc::mmap(ptr::null_mut(), REGISTER_BYTES, access, libc::MAP_SHARED, fd, 0)
        } {
            libc::MAP_FAILED => Err(io::Error::last_os_error()),
            base => Ok(Self(base)),
        }
    }

    /// An aligned pointer into the mapping.
    fn at<T>(&self, offset: u32) -> *mut T {
        let offset = offset as usize;
        assert!(offset < REGISTER_BYTES && offset.is_multiple_of(size_of::<T>()));
        self.0.wrapping_byte_add(offset).cast()
    }
}

impl Mmio for Registers {
    fn read(&mut self, offset: u32) -> u32 {
        // SAFETY: `at` checks bounds and alignment, and self owns the mapping.
        unsafe { self.at::<u32>(offset).read_volatile() }
    }

    fn write(&mut self, offset: u32, value: u32) {
        // SAFETY: `at` checks bounds and alignment, and self owns the mapping.
        unsafe { self.at::<u32>(offset).write_volatile(value) }
    }

    fn read_byte(&mut self, offset: u32) -> u8 {
        // SAFETY: `at` checks bounds, and self owns the mapping.
        unsafe { self.at::<u8>(offset).read_volatile() }
    }

    fn write_byte(&mut self, offset: u32, value: u8) {
        // SAFETY: `at` checks bounds, and self owns the mapping.
        unsafe { self.at::<u8>(offset).write_volatile(value) }
    }
}

impl Drop for Registers {
    fn drop(&mut self) {
        // SAFETY: self owns the mapping, and no pointer into it outlives a call.
        unsafe { libc::munmap(self.0, REGISTER_BYTES) };
    }
}
