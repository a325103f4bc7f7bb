//! The address space: 1 GiB, under the one level 2 table that Xen starts the domain with.
//!
//! The domain's own frame *n* is at page *n*. Windows onto other memory are handed out from the top
//! down. New page tables come from the domain's last frames, and are never mapped. Each further GiB
//! can hold a [`Region`](super::region::Region).
//!
//! Invariant: once [`protect`] has run, only the image's code is executable, and it is read-only.

use core::ops::Range;
use core::{ptr, slice};

use spin::{Once, mutex::SpinMutex};
use xen_sys::*;

use super::abi::mmuext_op;
use super::hypercall::{DOMID_SELF, address, hypercall};
use super::xen;
use crate::{DomainId, Error, Mfn, PAGE_BYTES};

/// Entries in a page table.
pub const ENTRIES: usize = 512;
/// Pages in the address space.
const PAGES: usize = ENTRIES * ENTRIES;
/// Frames that the heap leaves for the page tables of later windows, 2 MiB each.
const TABLES_AFTER_HEAP: usize = 16;
/// Windows that can be open at once.
const MAX_WINDOWS: usize = 512;
/// Entries changed by one hypercall.
const BATCH: usize = 128;

const PRESENT: u64 = 1 << 0;
const WRITABLE: u64 = 1 << 1;
const USER: u64 = 1 << 2;
/// Write-through and cache-disable, which together select uncached access under Xen's PAT.
const UNCACHED: u64 = 0b11 << 3;
/// Accessed and dirty, set beforehand so that the processor need not.
const TOUCHED: u64 = 0b11 << 5;
const NO_EXECUTE: u64 = 1 << 63;
const FRAME_BITS: u64 = 0x000f_ffff_ffff_f000;

/// What may be done with a page. No kind is both writable and executable.
#[derive(Clone, Copy)]
#[repr(u64)]
pub enum Kind {
    Absent = 0,
    Code = PRESENT | TOUCHED,
    ReadOnly = PRESENT | TOUCHED | NO_EXECUTE,
    Data = PRESENT | TOUCHED | NO_EXECUTE | WRITABLE,
    Device = PRESENT | TOUCHED | NO_EXECUTE | WRITABLE | UNCACHED,
}

/// Whose frames a mapping names, and how it numbers them.
#[derive(Clone, Copy)]
pub enum Frames {
    /// Machine frames of this domain.
    Machine(DomainId),
    /// Frames of this guest's physical address space.
    Guest(DomainId),
}

struct Initial {
    info: &'static start_info,
    /// The addresses of the level 3 table and of its first level 2 table.
    upper: usize,
    directory: usize,
    /// Pages that Xen mapped.
    mapped: usize,
}

// SAFETY: nothing writes the start info.
unsafe impl Sync for Initial {}

static INITIAL: Once<Initial> = Once::new();
/// The frames that nothing uses yet. Every page from their end up is free for windows.
static SPARE: SpinMutex<Range<usize>> = SpinMutex::new(0..0);
/// The pages of each open window, highest first.
static WINDOWS: SpinMutex<heapless::Vec<Range<usize>, MAX_WINDOWS>> =
    SpinMutex::new(heapless::Vec::new());

/// Learns the layout that Xen made.
///
/// # Safety
/// `info` must be the domain's start info, and its page tables as Xen left them.
pub unsafe fn init(info: &'static start_info) {
    let first_child = |table: usize| {
        // SAFETY: Xen maps the initial page tables, and the first entry of each is present.
        let entry = unsafe { ptr::with_exposed_provenance::<u64>(table).read_volatile() };
        own_address(Mfn((entry & FRAME_BITS) >> 12))
    };
    let upper = first_child(info.pt_base as usize);
    let directory = first_child(upper);
    let tables = (0..ENTRIES).take_while(|&index| table_at(directory, index).is_some()).count();
    INITIAL.call_once(|| Initial { info, upper, directory, mapped: tables * ENTRIES });

    // Only Xen's boot stack, which the image does not use, comes after the page tables.
    let first_spare = page(info.pt_base as usize) + info.nr_pt_frames as usize;
    *SPARE.lock() = first_spare..(info.nr_pages as usize).min(PAGES / 2);
}

/// Replaces Xen's initial mappings, which are all executable and nearly all writable.
pub fn protect() -> Result<(), Error> {
    unsafe extern "C" {
        static gxen_text: u8;
        static gxen_rodata: u8;
        static gxen_data: u8;
        static gxen_guard: u8;
    }
    let [text, rodata, data, guard] =
        [&raw const gxen_text, &raw const gxen_rodata, &raw const gxen_data, &raw const gxen_guard]
            .map(|symbol| page(symbol.addr()));
    let Initial { info, mapped, .. } = initial();
    let ramdisk = page(info.mod_start as usize)
        ..((info.mod_start + info.mod_len) as usize).div_ceil(PAGE_BYTES);
    let (tables, first_spare) = (page(info.pt_base as usize), SPARE.lock().start);
    let kind = |page| match page {
        _ if page < text || page == guard || page >= first_spare => Kind::Absent,
        _ if page < rodata => Kind::Code,
        _ if page < data || page >= tables || ramdisk.contains(&page) => Kind::ReadOnly,
        _ => Kind::Data,
    };
    // SAFETY: every page in use keeps its frame, and the access that its use needs.
    unsafe { map_own(0..*mapped, kind) }?;
    flush_tlb()
}

/// Maps at most this many of the spare frames for good, and returns their addresses. The others
/// go back to Xen, but for a few.
pub fn take_spare(most: usize) -> Result<Range<usize>, Error> {
    let unmapped = SPARE.lock().clone();
    make_tables(&(unmapped.start..unmapped.start + unmapped.len().min(most)))?;
    let mut spare = SPARE.lock();
    let all = spare.start..spare.end.saturating_sub(TABLES_AFTER_HEAP).max(spare.start);
    let pages = all.start..all.start + all.len().min(most);
    spare.start = all.end;
    for first in (pages.end..all.end).step_by(BATCH) {
        let batch = (first..all.end).take(BATCH).map(|page| own_frame(page * PAGE_BYTES).0);
        // SAFETY: the frames are not mapped, and are spare no longer.
        unsafe { xen::give_frames(&mut batch.collect::<heapless::Vec<_, BATCH>>()) };
    }
    // SAFETY: nothing uses these pages.
    unsafe { map_own(pages.clone(), |_| Kind::Data) }?;
    Ok(pages.start * PAGE_BYTES..pages.end * PAGE_BYTES)
}

/// The machine frame behind an address in the domain's own memory.
pub fn own_frame(address: usize) -> Mfn {
    let info = initial().info;
    let list = ptr::with_exposed_provenance::<u64>(info.mfn_list as usize);
    // SAFETY: Xen lists each of the domain's frames there, and nothing writes the list.
    Mfn(unsafe { slice::from_raw_parts(list, info.nr_pages as usize) }[page(address)])
}

/// The address of one of the domain's own frames.
pub(super) fn own_address(frame: Mfn) -> usize {
    let table = ptr::with_exposed_provenance::<usize>(__MACH2PHYS_VIRT_START as usize);
    // SAFETY: Xen maps its machine-to-physical table there, with an entry for each frame of RAM.
    unsafe { table.add(frame.0 as usize).read_volatile() * PAGE_BYTES }
}

/// Pages of the address space that nothing else uses. Its owner must leave them unmapped.
pub struct Window(Range<usize>);

impl Window {
    /// Finds room for this many pages.
    pub fn open(pages: usize) -> Result<Self, Error> {
        let mut windows = WINDOWS.lock();
        let (mut index, mut end) = (0, PAGES);
        while let Some(next) = windows.get(index).filter(|next| end - next.end < pages) {
            (index, end) = (index + 1, next.start);
        }
        let start = end.checked_sub(pages).filter(|&start| start >= SPARE.lock().end);
        let range = start.ok_or(Error::Exhausted("address space"))?..end;
        make_tables(&range)?;
        windows.insert(index, range.clone()).map_err(|_| Error::Exhausted("windows"))?;
        Ok(Self(range))
    }

    /// The window's addresses.
    pub fn addresses(&self) -> Range<usize> {
        self.0.start * PAGE_BYTES..self.0.end * PAGE_BYTES
    }

    /// Maps these frames, from the window's first page on.
    ///
    /// # Safety
    /// The window must be unmapped, and no frame may hold a Rust object.
    pub unsafe fn map(
        &self,
        owner: Frames,
        frames: impl IntoIterator<Item = u64>,
        kind: Kind,
    ) -> Result<(), Error> {
        let entries = frames.into_iter().map(|frame| frame << 12 & FRAME_BITS | kind as u64);
        // SAFETY: the pages are this window's, and the caller vouches for the frames.
        unsafe { set_entries(owner, self.0.clone().zip(entries)) }
    }

    /// Removes what [`Self::map`] mapped.
    ///
    /// # Safety
    /// Nothing may refer to the window's memory.
    pub unsafe fn unmap(&self) -> Result<(), Error> {
        // SAFETY: the caller vouches that the pages are unused.
        unsafe { set_entries(Frames::Machine(DOMID_SELF), self.0.clone().map(|page| (page, 0))) }?;
        flush_tlb()
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        WINDOWS.lock().retain(|window| *window != self.0);
    }
}

fn initial() -> &'static Initial {
    INITIAL.get().expect("paging is set up at boot")
}

fn page(address: usize) -> usize {
    address / PAGE_BYTES
}

/// The frame of the level 3 table, and the first GiB that it does not map.
pub fn free_gibibyte() -> Option<(Mfn, usize)> {
    let upper = initial().upper;
    (0..ENTRIES).find(|&index| table_at(upper, index).is_none()).map(|at| (own_frame(upper), at))
}

/// Sets an entry of a table to a new, empty table in `child`, or to nothing.
///
/// # Safety
/// As for [`set_entries`]. Nothing may map or use `child`.
pub unsafe fn link(Mfn(table): Mfn, index: usize, child: Option<Mfn>) -> Result<(), Error> {
    let val = child.map_or(0, |Mfn(child)| child << 12 | PRESENT | WRITABLE | USER);
    // SAFETY: the caller vouches for the frame and the change.
    unsafe {
        child.map_or(Ok(()), |child| clear_frame(child))?;
        update(&mut [mmu_update { ptr: (table << 12) + index as u64 * 8, val }], DOMID_SELF)
    }
}

/// # Safety
/// Nothing may use the frame.
pub unsafe fn clear_frame(Mfn(frame): Mfn) -> Result<(), Error> {
    // SAFETY: as the caller promises.
    unsafe { mmu_op("clear a page table", MMUEXT_CLEAR_PAGE, frame) }
}

/// Maps these frames of this domain as data, from the first entry of an empty level 1 table on.
///
/// # Safety
/// No frame may hold a Rust object.
pub unsafe fn fill(Mfn(table): Mfn, frames: &[u64]) -> Result<(), Error> {
    let entries = (table << 12..).step_by(8).zip(frames);
    let mut updates: heapless::Vec<_, ENTRIES> = entries
        .map(|(ptr, frame)| mmu_update { ptr, val: frame << 12 | Kind::Data as u64 })
        .collect();
    // SAFETY: the entries were empty, and the caller vouches for the frames.
    unsafe { update(&mut updates, DOMID_SELF) }
}

/// The machine address of the table at `index` of one of Xen's initial tables.
fn table_at(directory: usize, index: usize) -> Option<u64> {
    assert!(index < ENTRIES);
    // SAFETY: the directory stays mapped, and the index is within it.
    let entry =
        unsafe { ptr::with_exposed_provenance::<u64>(directory).add(index).read_volatile() };
    (entry & PRESENT != 0).then_some(entry & FRAME_BITS)
}

/// Gives each of these pages a level 1 table.
fn make_tables(pages: &Range<usize>) -> Result<(), Error> {
    let Initial { directory, mapped, .. } = *initial();
    let indices = pages.start / ENTRIES..pages.end.div_ceil(ENTRIES);
    for index in indices.filter(|&index| table_at(directory, index).is_none()) {
        let spare = SPARE.lock().next_back().ok_or(Error::Exhausted("memory for page tables"))?;
        // SAFETY: nothing uses the frame, and the empty table maps nothing new.
        unsafe {
            // Xen takes no writable frame as a table, and `protect` may have yet to unmap this one.
            if spare < mapped {
                map_own(spare..spare + 1, |_| Kind::Absent)?;
            }
            link(own_frame(directory), index, Some(own_frame(spare * PAGE_BYTES)))?;
        }
    }
    Ok(())
}

/// # Safety
/// As for [`set_entries`].
unsafe fn map_own(pages: Range<usize>, kind: impl Fn(usize) -> Kind) -> Result<(), Error> {
    let entries = pages.map(|page| match kind(page) {
        Kind::Absent => (page, 0),
        kind => (page, own_frame(page * PAGE_BYTES).0 << 12 | kind as u64),
    });
    // SAFETY: the caller vouches for the change.
    unsafe { set_entries(Frames::Machine(DOMID_SELF), entries) }
}

/// Sets the entries of these pages, which have their tables.
///
/// # Safety
/// No Rust object may lose or change its memory.
unsafe fn set_entries(
    frames: Frames,
    entries: impl Iterator<Item = (usize, u64)>,
) -> Result<(), Error> {
    let (owner, command) = match frames {
        Frames::Machine(owner) => (owner, MMU_PT_UPDATE_NO_TRANSLATE),
        Frames::Guest(owner) => (owner, MMU_NORMAL_PT_UPDATE),
    };
    let mut updates = entries.map(|(page, val)| {
        let table = table_at(initial().directory, page / ENTRIES).expect("the page has a table");
        mmu_update { ptr: table | ((page % ENTRIES) as u64 * 8) | u64::from(command), val }
    });
    loop {
        let mut batch: heapless::Vec<_, BATCH> = updates.by_ref().take(BATCH).collect();
        if batch.is_empty() {
            return Ok(());
        }
        // SAFETY: the caller vouches for the change.
        unsafe { update(&mut batch, owner) }?;
    }
}

/// # Safety
/// As for [`set_entries`].
unsafe fn update(updates: &mut [mmu_update], owner: DomainId) -> Result<(), Error> {
    let args = [address(updates), updates.len() as u64, 0, owner.into()];
    // SAFETY: Xen only reads the list, and the caller vouches for the change.
    unsafe { hypercall("map a page", __HYPERVISOR_mmu_update, args) }
}

pub fn flush_tlb() -> Result<(), Error> {
    // SAFETY: a flush changes no mapping.
    unsafe { mmu_op("flush the TLB", MMUEXT_TLB_FLUSH_LOCAL, 0) }
}

/// # Safety
/// As for [`hypercall`].
unsafe fn mmu_op(action: &'static str, command: u32, argument: u64) -> Result<(), Error> {
    let mut op = mmuext_op { cmd: command, arg1: argument, ..Default::default() };
    let args = [address(&mut op), 1, 0, DOMID_SELF.into()];
    // SAFETY: Xen only reads `op`, and the caller vouches for its effect.
    unsafe { hypercall(action, __HYPERVISOR_mmuext_op, args) }
}
