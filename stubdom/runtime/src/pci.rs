//! Pcifront: the one PCI function that was passed through to the domain.
//!
//! Pciback filters configuration space, but turns on decoding, bus mastering and MSI for any
//! frontend, so the device need not be `permissive`. It answers BAR sizing itself, and the
//! addresses that it shows are the machine's.

use core::sync::atomic::{AtomicU32, Ordering};

use gxen_xenbus::{State, Token};
use zerocopy::transmute;

use crate::event::Port;
use crate::store::Store;
use crate::sys::abi::xen_pci_op;
use crate::sys::xen;
use crate::time::{self, MILLISECOND, SECOND};
use crate::{Error, IoMemory, Mfn, PAGE_BYTES, SharedPages, grant};

const FRONTEND: &str = "device/pci/0";
/// The version of `pciif.h`.
const MAGIC: u32 = 7;
const TIMEOUT: u64 = 30 * SECOND;

/// Words of the shared page: its flags, and then the operation.
const FLAGS: usize = 0;
const OP: usize = 1;
const OP_WORDS: usize = size_of::<xen_pci_op>() / 4;
/// In `FLAGS`: an operation waits for the backend.
const ACTIVE: u32 = 1 << 0;

const COMMAND: u32 = 0x04;
const COMMAND_MEMORY: u32 = 1 << 1;
const COMMAND_MASTER: u32 = 1 << 2;
const FIRST_BAR: u32 = 0x10;
const BAR_IS_IO: u32 = 1 << 0;
const BAR_IS_64_BIT: u32 = 1 << 2;
const BAR_FLAGS: u64 = 0xf;

static PAGE: SharedPages<1> = SharedPages::new();

#[derive(Clone, Copy)]
enum Op {
    Read = 0,
    Write = 1,
    EnableMsi = 2,
    DisableMsi = 3,
}

/// Where a memory BAR is on the machine.
#[derive(Clone, Copy, Debug)]
pub struct Bar {
    /// Its first frame.
    pub first: Mfn,
    /// Its length in pages.
    pub pages: usize,
}

impl Bar {
    /// Maps the BAR's first `bytes`.
    pub fn map(self, bytes: usize) -> Result<IoMemory, Error> {
        match bytes.div_ceil(PAGE_BYTES) {
            pages if pages <= self.pages => IoMemory::map(self.first, pages),
            _ => Err(Error::Pci("one of the device's BARs is too small")),
        }
    }
}

/// The passed-through function.
pub struct Device {
    /// Pciback's directory in xenstore.
    backend: heapless::String<128>,
    page: &'static [AtomicU32],
    port: Port,
    /// Its segment, bus, and slot with function, on pciback's virtual bus.
    address: [u32; 3],
}

impl Device {
    /// Connects to pciback.
    pub fn connect(store: &mut Store) -> Result<Self, Error> {
        let missing = |_| Error::Pci("no PCI device was passed through: set `pci` in the xl file");
        let backend = store.parse(format_args!("{FRONTEND}/backend")).map_err(missing)?;
        let backend: heapless::String<128> = backend;
        let peer = store.parse(format_args!("{FRONTEND}/backend-id"))?;
        let port = Port::offer(peer)?;
        port.set_masked(true);
        let [reference] = grant::share(&PAGE, peer, grant::PCI_REFERENCE)?;
        store.write(format_args!("{FRONTEND}/pci-op-ref"), reference)?;
        store.write(format_args!("{FRONTEND}/event-channel"), port.number())?;
        store.write(format_args!("{FRONTEND}/magic"), MAGIC)?;
        State::Initialised.write(store, FRONTEND)?;

        await_state(store, &backend, &port, State::Connected)?;
        State::Connected.write(store, FRONTEND)?;
        let address = parse_address(store.read(format_args!("{backend}/vdev-0"))?);
        let address = address.ok_or(Error::Pci("pciback gave the device no address"))?;
        Ok(Self { backend, page: PAGE.words(), port, address })
    }

    /// Fires `token` when [`Self::give_back_if_asked`] is worth calling.
    pub fn watch(&self, store: &mut Store, token: Token) -> Result<(), Error> {
        Ok(store.watch(format_args!("{}/state", self.backend), token)?)
    }

    /// Returns whether dom0 is taking the device away, as `xl destroy` and `xl pci-detach` do, and
    /// lets it finish. The device is then no longer this domain's, and must not be touched.
    pub fn give_back_if_asked(&self, store: &mut Store) -> Result<bool, Error> {
        let asked = State::read(store, &self.backend)? == State::Reconfiguring;
        if asked {
            State::Reconfiguring.write(store, FRONTEND)?;
            await_state(store, &self.backend, &self.port, State::Reconfigured)?;
            State::Connected.write(store, FRONTEND)?;
        }
        Ok(asked)
    }

    fn read_config(&self, offset: u32) -> Result<u32, Error> {
        self.call("read configuration space", Op::Read, [offset, 4, 0])
    }

    /// Finds the memory BAR with this index.
    pub fn bar(&self, index: u32) -> Result<Bar, Error> {
        let probe = |offset| {
            let value = self.read_config(offset)?;
            self.call("size a BAR", Op::Write, [offset, 4, u32::MAX])?;
            let mask = self.read_config(offset)?;
            self.call("size a BAR", Op::Write, [offset, 4, value]).map(|_| (value, mask))
        };
        let offset = FIRST_BAR + 4 * index;
        let low = probe(offset)?;
        let high = if low.0 & BAR_IS_64_BIT == 0 { (0, u32::MAX) } else { probe(offset + 4)? };
        decode_bar(low, high).ok_or(Error::Pci("the device lacks a memory BAR that it must have"))
    }

    /// Makes the device answer at its BARs, lets it reach memory, and switches it to MSI.
    pub fn start(&self) -> Result<Interrupt, Error> {
        self.call("enable the device", Op::Write, [COMMAND, 2, COMMAND_MEMORY | COMMAND_MASTER])?;
        let pirq = self.call("enable MSI", Op::EnableMsi, [0; 3])?;
        Ok(Interrupt { port: Port::bind_interrupt(pirq)?, pirq })
    }

    /// Stops the device's interrupts and its access to memory.
    pub fn stop(&self, interrupt: Interrupt) -> Result<(), Error> {
        drop(interrupt);
        self.call("end bus mastering", Op::Write, [COMMAND, 2, COMMAND_MEMORY])?;
        self.call("disable MSI", Op::DisableMsi, [0; 3]).map(drop)
    }

    fn call(&self, action: &'static str, op: Op, arguments: [u32; 3]) -> Result<u32, Error> {
        let ([domain, bus, devfn], [offset, size, value]) = (self.address, arguments);
        let op = xen_pci_op { cmd: op as u32, err: 0, domain, bus, devfn, offset, size, value };
        let fields: [u32; OP_WORDS] = transmute!(op);
        self.page[OP..].iter().zip(fields).for_each(|(to, from)| to.store(from, Ordering::Relaxed));
        self.page[FLAGS].fetch_or(ACTIVE, Ordering::SeqCst);
        self.port.notify();

        let deadline = time::now() + TIMEOUT;
        while self.page[FLAGS].load(Ordering::Acquire) & ACTIVE != 0 {
            if time::now() > deadline {
                return Err(Error::Pci("pciback does not answer"));
            }
            self.port.wait(deadline);
        }
        let fields: [u32; OP_WORDS] =
            core::array::from_fn(|at| self.page[OP + at].load(Ordering::Relaxed));
        match transmute!(fields) {
            xen_pci_op { err: 0, value, .. } => Ok(value),
            xen_pci_op { err, .. } => Err(Error::PciBackend(action, err)),
        }
    }
}

/// The device's MSI.
pub struct Interrupt {
    port: Port,
    pirq: u32,
}

impl Interrupt {
    /// Whether the interrupt has fired. Acknowledges it, since Xen holds back others until then.
    pub fn take(&self) -> bool {
        let fired = self.port.take();
        if fired {
            let _ = xen::end_interrupt(self.pirq);
        }
        fired
    }
}

/// Polls the backend's state. `port` only gives the sleep something to wait on.
fn await_state(store: &mut Store, backend: &str, port: &Port, state: State) -> Result<(), Error> {
    let deadline = time::now() + TIMEOUT;
    while State::read(store, backend)? != state {
        if time::now() > deadline {
            return Err(Error::Pci("pciback does not follow xenbus: see dom0's kernel log"));
        }
        port.wait(time::now() + 20 * MILLISECOND);
    }
    Ok(())
}

/// Parses `0000:00:05.0`, or the `0000:00:05.00` that pciback writes.
fn parse_address(text: &str) -> Option<[u32; 3]> {
    let mut fields = text.split([':', '.']).map(|field| u16::from_str_radix(field, 16).ok());
    let mut next = || fields.next()?.map(u32::from);
    Some([next()?, next()?, next()? << 3 | next()?])
}

/// Decodes each half of a BAR, given as its value and what it reads after a write of all ones.
fn decode_bar(low: (u32, u32), high: (u32, u32)) -> Option<Bar> {
    let join = |low: u32, high: u32| (u64::from(high) << 32 | u64::from(low)) & !BAR_FLAGS;
    let (address, bytes) = (join(low.0, high.0), join(low.1, high.1).wrapping_neg());
    let pages = bytes as usize / PAGE_BYTES;
    let valid = low.0 & BAR_IS_IO == 0 && address != 0 && pages != 0;
    valid.then_some(Bar { first: Mfn(address / PAGE_BYTES as u64), pages })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_parse() {
        assert_eq!(parse_address("0001:0a:1f.02"), Some([1, 10, 0xfa]));
        assert_eq!(parse_address("0000:00"), None);
    }

    #[test]
    fn bars_decode() {
        let decode = |low, high| decode_bar(low, high).map(|bar| (bar.first.0, bar.pages));
        assert_eq!(decode((0xfd00_0000, 0xff00_0000), (0, !0)), Some((0xfd000, 4096)));
        assert_eq!(decode((0x0800_000c, 0xf800_000c), (0x38, !0)), Some((0x380_8000, 32768)));
        assert_eq!(decode((0, 0), (0, !0)), None);
        assert_eq!(decode((0xe001, 0xffff_ff81), (0, !0)), None);
    }
}
