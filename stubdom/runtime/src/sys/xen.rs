//! Hypercalls that change none of this domain's mappings, and so are safe to make.

use xen_sys::*;
use zerocopy::{FromBytes, IntoBytes};

use super::abi::*;
use super::abi::{evtchn_status, sched_poll};
use super::hypercall::{DOMID_SELF, address, hypercall, hypercall_value};
use crate::{DomainId, Error, Gfn, Mfn, PAGE_BYTES};

const VCPUOP_STOP_PERIODIC_TIMER: u64 = 7;
const PHYSDEVOP_EOI: u64 = 12;
const XENMEM_INCREASE_RESERVATION: u64 = 0;
const XENMEM_DECREASE_RESERVATION: u64 = 1;
const XENMEM_POPULATE_PHYSMAP: u64 = 6;
const XENMEM_ACQUIRE_RESOURCE: u64 = 28;
const DOMCTL_MEMORY_MAPPING: u32 = 39;
/// The domctl interface of Xen 4.20. A Xen with another refuses the call with `EACCES`.
const DOMCTL_VERSION: u32 = 0x17;

pub const GNTTABOP_MAP: u64 = 0;
pub const GNTTABOP_UNMAP: u64 = 1;
const GNTTABOP_SETUP_TABLE: u64 = 2;
const GNTTABOP_COPY: u64 = 5;
const GNTMAP_DEVICE: u32 = 1 << 0;
pub const GNTMAP_HOST: u32 = 1 << 1;
const GNTCOPY_SOURCE_IS_GRANT: u16 = 1 << 0;
/// The status of an operation that Xen has not reached.
const GNTST_GENERAL_ERROR: i16 = -1;

/// An event channel operation whose argument holds no address.
pub trait EventOp {
    const COMMAND: u32;
    const ACTION: &'static str;
}

macro_rules! event_ops {
    ($($op:ty = $command:ident, $action:literal;)*) => {$(
        impl EventOp for $op {
            const COMMAND: u32 = $command;
            const ACTION: &'static str = $action;
        }
    )*};
}

event_ops! {
    evtchn_alloc_unbound = EVTCHNOP_alloc_unbound, "open an event channel";
    evtchn_bind_interdomain = EVTCHNOP_bind_interdomain, "bind an event channel";
    evtchn_bind_pirq = EVTCHNOP_bind_pirq, "bind the device's interrupt";
    evtchn_bind_virq = EVTCHNOP_bind_virq, "bind the timer";
    evtchn_close = EVTCHNOP_close, "close an event channel";
    evtchn_reset = EVTCHNOP_reset, "close every event channel";
    evtchn_send = EVTCHNOP_send, "signal an event channel";
    evtchn_status = EVTCHNOP_status, "describe an event channel";
}

/// Runs an event channel operation, and returns its argument with the results filled in.
#[inline]
pub fn event_op<T: EventOp>(mut op: T) -> Result<T, Error> {
    let args = [T::COMMAND.into(), address(&mut op), 0, 0];
    // SAFETY: `event_ops!` pairs each command with its structure, and Xen touches nothing else.
    unsafe { hypercall(T::ACTION, __HYPERVISOR_event_channel_op, args) }.map(|()| op)
}

/// Sleeps until `port` is pending or the time is `deadline`.
pub fn poll(mut port: u32, deadline: u64) -> Result<(), Error> {
    let mut op =
        sched_poll { ports: address(&mut port), nr_ports: 1, pad: 0, timeout: deadline.max(1) };
    let args = [SCHEDOP_poll.into(), address(&mut op), 0, 0];
    // SAFETY: `op` lists one port, and Xen only reads both.
    unsafe { hypercall("sleep", __HYPERVISOR_sched_op, args) }
}

/// Stops the domain for one of the `SHUTDOWN_` reasons.
pub fn shut_down(mut reason: u32) -> Result<(), Error> {
    let args = [SCHEDOP_shutdown.into(), address(&mut reason), 0, 0];
    // SAFETY: Xen only reads `reason`.
    unsafe { hypercall("shut down", __HYPERVISOR_sched_op, args) }
}

/// Raises the timer's event once, at `deadline`, in place of any earlier request.
pub fn set_timer(deadline: u64) -> Result<(), Error> {
    // SAFETY: the call takes no address.
    unsafe { hypercall("set the timer", __HYPERVISOR_set_timer_op, [deadline.max(1), 0, 0, 0]) }
}

/// Stops the 100 Hz tick that every PV domain starts with.
pub fn stop_tick() -> Result<(), Error> {
    let args = [VCPUOP_STOP_PERIODIC_TIMER, 0, 0, 0];
    // SAFETY: the call takes no address.
    unsafe { hypercall("stop the tick", __HYPERVISOR_vcpu_op, args) }
}

/// Lets a physical interrupt arrive again.
pub fn end_interrupt(mut pirq: u32) -> Result<(), Error> {
    let args = [PHYSDEVOP_EOI, address(&mut pirq), 0, 0];
    // SAFETY: Xen only reads `pirq`.
    unsafe { hypercall("end an interrupt", __HYPERVISOR_physdev_op, args) }
}

/// Runs a batch of grant table operations.
///
/// # Safety
/// As for [`hypercall`]; `T` must be the structure of `command`.
pub unsafe fn grant_ops<T>(command: u64, ops: &mut [T]) -> Result<(), Error> {
    let args = [command, address(ops), ops.len() as u64, 0];
    // SAFETY: the caller vouches for the operations.
    unsafe { hypercall("run a grant operation", __HYPERVISOR_grant_table_op, args) }
}

fn grant_status(status: i16) -> Result<(), Error> {
    if status == 0 { Ok(()) } else { Err(Error::Grant(status)) }
}

/// The first frame of this domain's grant table.
pub fn own_grant_frame() -> Result<Mfn, Error> {
    let mut frame = 0;
    let frame_list = address(&mut frame);
    let mut op =
        [gnttab_setup_table { dom: DOMID_SELF, nr_frames: 1, frame_list, ..Default::default() }];
    // SAFETY: Xen writes the status and one frame number.
    unsafe { grant_ops(GNTTABOP_SETUP_TABLE, &mut op) }?;
    grant_status(op[0].status).map(|()| Mfn(frame))
}

/// `gnttab_map_grant_ref`.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct MapGrant {
    host_address: u64,
    flags: u32,
    reference: u32,
    domain: DomainId,
    status: i16,
    handle: u32,
    bus_address: u64,
}

impl MapGrant {
    pub(super) fn new(domain: DomainId, reference: u32, flags: u32, host_address: u64) -> Self {
        let status = GNTST_GENERAL_ERROR;
        Self { host_address, flags, reference, domain, status, handle: 0, bus_address: 0 }
    }

    /// A mapping that only this domain's device can reach.
    pub fn for_device(domain: DomainId, reference: u32) -> Self {
        Self::new(domain, reference, GNTMAP_DEVICE, 0)
    }

    /// The handle and the bus address, if Xen made the mapping.
    pub fn result(&self) -> Result<(u32, u64), Error> {
        grant_status(self.status).map(|()| (self.handle, self.bus_address))
    }
}

/// `gnttab_unmap_grant_ref`.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct UnmapGrant {
    host_address: u64,
    bus_address: u64,
    handle: u32,
    status: i16,
}

impl UnmapGrant {
    pub(super) fn new(handle: u32, host_address: u64, bus_address: u64) -> Self {
        Self { host_address, bus_address, handle, status: GNTST_GENERAL_ERROR }
    }

    /// Undoes [`MapGrant::for_device`].
    pub fn for_device(handle: u32, bus_address: u64) -> Self {
        Self::new(handle, 0, bus_address)
    }

    /// Whether Xen removed the mapping.
    pub fn result(&self) -> Result<(), Error> {
        grant_status(self.status)
    }
}

/// Maps grants for the device.
pub fn map_for_device(ops: &mut [MapGrant]) -> Result<(), Error> {
    // SAFETY: outside `sys`, an operation cannot name a host address.
    unsafe { grant_ops(GNTTABOP_MAP, ops) }
}

/// Takes grants away from the device.
pub fn unmap_for_device(ops: &mut [UnmapGrant]) -> Result<(), Error> {
    // SAFETY: outside `sys`, an operation cannot name a host address.
    unsafe { grant_ops(GNTTABOP_UNMAP, ops) }
}

/// Copies bytes at `offset` of a granted page into `bytes`.
pub fn copy_from_grant(
    domain: DomainId,
    reference: u32,
    mut offset: u16,
    mut bytes: &mut [u8],
) -> Result<(), Error> {
    let end = |u, domid, offset| gnttab_copy_ptr { u, domid, offset, pad: 0 };
    while !bytes.is_empty() {
        let start = address(bytes) as usize;
        let (piece, rest) = bytes.split_at_mut(bytes.len().min(PAGE_BYTES - start % PAGE_BYTES));
        let mut op = [gnttab_copy {
            source: end(reference.into(), domain, offset),
            dest: end(super::paging::own_frame(start).0, DOMID_SELF, (start % PAGE_BYTES) as u16),
            len: piece.len() as u16,
            flags: GNTCOPY_SOURCE_IS_GRANT,
            status: GNTST_GENERAL_ERROR,
            pad: 0,
        }];
        // SAFETY: Xen writes the status and `piece`, which is within one frame.
        unsafe { grant_ops(GNTTABOP_COPY, &mut op) }?;
        grant_status(op[0].status)?;
        (offset, bytes) = (offset + op[0].len, rest);
    }
    Ok(())
}

/// Runs a device model operation on `guest`, and returns its argument with the results filled in.
/// No `xen_dm_op` holds an address of ours.
pub fn dm_op<T: FromBytes + IntoBytes>(
    action: &'static str,
    guest: DomainId,
    op: u32,
    argument: T,
) -> Result<T, Error> {
    #[repr(C)]
    struct Op<T>(u32, u32, T);
    let mut op = Op(op, 0, argument);
    let mut buffer = xen_dm_op_buf { h: address(&mut op), size: size_of::<Op<T>>() as u64 };
    let args = [guest.into(), 1, address(&mut buffer), 0];
    // SAFETY: Xen reads and writes only `op`, within the size given, and any bits are a `T`.
    unsafe { hypercall(action, __HYPERVISOR_dm_op, args) }.map(|()| op.2)
}

/// Lists the frames of one of `guest`'s resources, from its frame `first` on.
pub fn acquire_resource(
    action: &'static str,
    guest: DomainId,
    (kind, id): (u16, u32),
    first: u64,
    frames: &mut [u64],
) -> Result<(), Error> {
    let mut op = xen_mem_acquire_resource {
        domid: guest,
        r#type: kind,
        id,
        nr_frames: frames.len() as u32,
        pad: 0,
        frame: first,
        frame_list: address(frames),
    };
    let args = [XENMEM_ACQUIRE_RESOURCE, address(&mut op), 0, 0];
    // SAFETY: for a PV caller Xen only fills `frames`.
    unsafe { hypercall(action, __HYPERVISOR_memory_op, args) }
}

/// Gives `guest` a new page of memory at `gfn`. It is not cleared.
pub fn add_page(guest: DomainId, gfn: Gfn) -> Result<(), Error> {
    change_reservation(XENMEM_POPULATE_PHYSMAP, guest, gfn)?
        .then_some(())
        .ok_or(Error::Exhausted("memory that the guest may have"))
}

/// Frees `guest`'s page at `gfn`, if it has one.
pub fn remove_page(guest: DomainId, gfn: Gfn) -> Result<(), Error> {
    change_reservation(XENMEM_DECREASE_RESERVATION, guest, gfn).map(drop)
}

/// Returns whether Xen did it.
fn change_reservation(command: u64, guest: DomainId, Gfn(frame): Gfn) -> Result<bool, Error> {
    assert_ne!(guest, DOMID_SELF);
    // SAFETY: the frame is another domain's.
    Ok(unsafe { reservation_op(command, guest, &mut [frame]) }? == 1)
}

/// Gets this domain a new machine frame for each place in `frames`, or none at all.
pub fn take_frames(frames: &mut [u64]) -> Result<(), Error> {
    // SAFETY: new frames change no mapping.
    let taken = unsafe { reservation_op(XENMEM_INCREASE_RESERVATION, DOMID_SELF, frames) }?;
    if taken < frames.len() {
        // SAFETY: nothing has used them.
        unsafe { give_frames(&mut frames[..taken]) };
        return Err(Error::Exhausted("memory that Xen will give it"));
    }
    Ok(())
}

/// Gives machine frames of this domain back. Xen does not clear them for their next owner.
///
/// # Safety
/// Nothing may map or use them.
pub unsafe fn give_frames(frames: &mut [u64]) {
    // SAFETY: as the caller promises. A frame that Xen does not take is only wasted.
    let _ = unsafe { reservation_op(XENMEM_DECREASE_RESERVATION, DOMID_SELF, frames) };
}

/// Returns how many of the frames Xen has dealt with.
///
/// # Safety
/// As for [`hypercall`].
unsafe fn reservation_op(
    command: u64,
    domain: DomainId,
    frames: &mut [u64],
) -> Result<usize, Error> {
    let (nr_extents, extent_start) = (frames.len() as u64, address(frames));
    let mut op =
        xen_memory_reservation { extent_start, nr_extents, domid: domain, ..Default::default() };
    let args = [command, address(&mut op), 0, 0];
    // SAFETY: Xen touches only the list, and the caller vouches for the effect.
    let done = unsafe { hypercall_value("change a domain's memory", __HYPERVISOR_memory_op, args) };
    done.map(|done| done as usize)
}

/// Adds I/O memory to `guest`'s physical address space, or removes it.
pub fn map_io_memory(
    guest: DomainId,
    gfn: Gfn,
    mfn: Mfn,
    pages: u64,
    add: bool,
) -> Result<(), Error> {
    let action = "change the guest's I/O memory";
    let mut done = 0;
    while done < pages {
        let mut op = xen_domctl {
            cmd: DOMCTL_MEMORY_MAPPING,
            interface_version: DOMCTL_VERSION,
            domain: guest,
            memory_mapping: xen_domctl_memory_mapping {
                first_gfn: gfn.0 + done,
                first_mfn: mfn.0 + done,
                nr_mfns: pages - done,
                add_mapping: add.into(),
                padding: 0,
            },
            ..Default::default()
        };
        let args = [address(&mut op), 0, 0, 0];
        // SAFETY: this command holds no address of ours.
        match unsafe { hypercall_value(action, __HYPERVISOR_domctl, args) }? {
            0 => break,
            // Xen stops after a few dozen entries, and says how many pages that was.
            part => done += part,
        }
    }
    Ok(())
}
