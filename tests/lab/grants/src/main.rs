//! `lab-grants DOMAIN COUNT COMMAND...`: grants that many pages to the guest's own domain, runs the
//! command, and prints how many of the grants still lead to their pages.
//!
//! It needs `xen-gntalloc` with a `limit` above the count, and `xen-gntdev`.

use std::error::Error;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::process::Command;

/// Pages in one request. Each walks all that were granted before.
const BATCH: usize = 1024;

/// `ioctl_gntalloc_alloc_gref`, with room for a batch.
#[repr(C)]
struct Allocation {
    domain: u16,
    flags: u16,
    count: u32,
    index: u64,
    references: [u32; BATCH],
}

/// `gntdev_grant_copy_segment`.
#[repr(C)]
struct Segment {
    source: u64,
    target: u64,
    bytes: u16,
    flags: u16,
    status: i16,
}

/// `ioctl_gntdev_grant_copy`.
#[repr(C)]
struct Copy(u32, *mut Segment);

/// Requests, each with the size that its argument has in the header.
const ALLOCATE: u64 = 0x18_4705;
const COPY: u64 = 0x10_4708;
const WRITABLE: u16 = 1;
const FROM_GRANT: u16 = 1;
const TO_GRANT: u16 = 2;

/// # Safety
/// `T` must be the argument of that request, with every pointer in it valid.
unsafe fn ioctl<T>(file: &File, request: u64, argument: &mut T) -> io::Result<()> {
    // SAFETY: as the caller promises.
    let status = unsafe { libc::ioctl(file.as_raw_fd(), request, std::ptr::from_mut(argument)) };
    if status < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// Copies a word to or from the start of a granted page. False if Xen refuses.
fn copy(
    device: &File,
    domain: u16,
    reference: u32,
    flags: u16,
    word: &mut u32,
) -> io::Result<bool> {
    let grant = u64::from(reference) | u64::from(domain) << 48;
    let own = std::ptr::from_mut(word).expose_provenance() as u64;
    let (source, target) = if flags == FROM_GRANT { (grant, own) } else { (own, grant) };
    let mut segment = Segment { source, target, bytes: 4, flags, status: 0 };
    // SAFETY: the one segment names `word` and no other memory of ours.
    unsafe { ioctl(device, COPY, &mut Copy(1, &mut segment)) }.map(|()| segment.status == 0)
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [domain, count, program, rest @ ..] = &arguments[..] else {
        return Err("usage: lab-grants DOMAIN COUNT COMMAND...".into());
    };
    let (domain, count): (u16, usize) = (domain.parse()?, count.parse()?);
    let (allocator, device) = (File::open("/dev/xen/gntalloc")?, File::open("/dev/xen/gntdev")?);
    let mut references = Vec::new();
    while references.len() < count {
        let count = BATCH.min(count - references.len()) as u32;
        let mut pages =
            Allocation { domain, flags: WRITABLE, count, index: 0, references: [0; BATCH] };
        // SAFETY: the argument has room for the references that it asks for.
        unsafe { ioctl(&allocator, ALLOCATE, &mut pages) }?;
        references.extend(&pages.references[..count as usize]);
    }
    for &reference in &references {
        copy(&device, domain, reference, TO_GRANT, &mut !reference)?;
    }
    let status = Command::new(program).args(rest).status()?;
    let mut intact = 0;
    for reference in references {
        let mut word = 0;
        let read = copy(&device, domain, reference, FROM_GRANT, &mut word)?;
        intact += usize::from(read && word == !reference);
    }
    println!("{intact} grants are intact; the command's {status}");
    Ok(())
}
