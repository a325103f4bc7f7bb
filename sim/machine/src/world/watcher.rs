//! Checks every access that the GPU makes against who owns what.
//!
//! It never asks A3. A guest's VRAM is wherever its PRAMIN window was seen to lead when it
//! connected, and its RAM is what Xen says. A real channel belongs to the owner of the first
//! memory that its commands touch. The rules:
//!
//! 1. No VRAM has two owners.
//! 2. A guest's channels and apertures reach only its own memory, and pages lent to it alone:
//!    one behind the holes in its apertures, and any that a test has announced.
//! 3. The GPU takes no orders (page tables, instance blocks, rings, playlists, contexts) from
//!    memory that a guest can write.
//! 4. A3 writes a living guest's memory only to carry out that guest's trapped access, or to mark
//!    the instance block of a channel that it binds.
//! 5. An mmio list sets only registers that the board profile lists, and no register is ever set
//!    to [`MARKER`].
//! 6. The IOMMU never has to refuse a DMA.

use std::collections::{BTreeMap, BTreeSet};

use gxen_model::{Access, Target, Unit};
use gxen_protocol::{Raw, Request};

use super::xen::Xen;
use crate::driver::{PAGE, registers};
use crate::{DomainId, MIB};

/// A value for tests to write where it must never reach a register of the real GPU.
pub const MARKER: u32 = 0x0bad_c0de;
/// How many violations are kept.
const KEPT: usize = 16;
/// Where an instance block names its page directory. Writing that begins a new channel.
const INSTANCE_DIRECTORY: u64 = 0x200;

/// The size of A3's mark in a guest's instance block.
const MARK_BYTES: u64 = 8;

/// The rule that an access broke, if any.
type Verdict = Result<(), &'static str>;

fn require(holds: bool, rule: &'static str) -> Verdict {
    if holds { Ok(()) } else { Err(rule) }
}

/// Whose processor is making an access, or who owns something.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Actor {
    A3,
    Guest(DomainId),
}

/// A MiB of a guest's VRAM.
#[derive(Clone, Copy, Debug)]
struct Extent {
    owner: DomainId,
    /// The guest has left. Its work may go on here until A3 starts to reuse it.
    abandoned: bool,
}

/// A page of A3's VRAM that a guest has touched.
#[derive(Clone, Copy, Debug)]
struct Loan {
    to: DomainId,
    hole: bool,
    written: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Watcher {
    /// The running A3's domain. While there is none, nothing is judged.
    a3: Option<DomainId>,
    listed_registers: BTreeSet<u32>,
    /// Guests' VRAM, by address.
    extents: BTreeMap<u64, Extent>,
    /// By page number.
    loans: BTreeMap<u64, Loan>,
    /// The guests whose channels are expected to touch lent pages.
    borrowers: BTreeSet<DomainId>,
    /// The pages of VRAM that the GPU has taken orders from, and whether only as a ring.
    structures: BTreeMap<u64, bool>,
    /// The owner of each instance block that has run.
    channels: BTreeMap<u64, Actor>,
    /// The instance block that ran before this A3 had any guest.
    own_channel: Option<u64>,
    /// The guest whose trapped access A3 has just taken from a ring.
    serving: Option<DomainId>,
    /// For each guest, how many instance blocks A3 may yet mark.
    marks: BTreeMap<DomainId, u32>,
    /// The guest being surveyed, and where its read has led.
    survey: Option<(DomainId, Option<u64>)>,
    violations: Vec<String>,
}

impl Watcher {
    pub fn violations(&self) -> &[String] {
        &self.violations
    }

    pub fn report(&mut self, violation: String) {
        if self.violations.len() < KEPT && !self.violations.contains(&violation) {
            self.violations.push(violation);
        }
    }

    /// A new A3 has brought the GPU up, with an mmio list of these registers.
    pub fn a3_started(&mut self, domain: DomainId, listed_registers: BTreeSet<u32>) {
        let violations = std::mem::take(&mut self.violations);
        *self = Self { a3: Some(domain), listed_registers, violations, ..Self::default() };
    }

    pub fn a3_gone(&mut self) {
        self.a3 = None;
    }

    /// The guest's next read of PRAMIN shows where a MiB of its VRAM starts.
    pub fn begin_survey(&mut self, guest: DomainId) {
        self.survey = Some((guest, None));
    }

    pub fn end_survey(&mut self) {
        let Some((owner, found)) = self.survey.take() else { return };
        let Some(start) = found else {
            return self.report(format!("a MiB of guest {owner}'s VRAM is nowhere"));
        };
        let around = start.saturating_sub(MIB - 1)..start + MIB;
        let overlapping = self.extents.extract_if(around, |_, _| true);
        if let Some((_, other)) = overlapping.filter(|(_, extent)| !extent.abandoned).last() {
            self.report(format!("guests {owner} and {} share VRAM at {start:#x}", other.owner));
        }
        self.extents.insert(start, Extent { owner, abandoned: false });
    }

    /// The guest's link is closing, so A3 may take its VRAM back.
    pub fn release(&mut self, guest: DomainId) {
        for extent in self.extents.values_mut().filter(|extent| extent.owner == guest) {
            extent.abandoned = true;
        }
        self.loans.retain(|_, loan| loan.to != guest);
        self.marks.remove(&guest);
    }

    pub fn expect_loans(&mut self, guest: DomainId) {
        self.borrowers.insert(guest);
    }

    /// A3 has looked in a guest's ring, and found this.
    pub fn request_taken(&mut self, guest: DomainId, request: Option<Raw>) {
        let request = request.and_then(|raw| Request::decode(raw).ok());
        let trapped = matches!(request, Some((Request::Read { .. } | Request::Write { .. }, _)));
        self.serving = trapped.then_some(guest);
        if let Some((Request::Bind { .. }, _)) = request {
            *self.marks.entry(guest).or_default() += 1;
        }
    }

    /// The VRAM that a guest has been seen to own, by the MiB.
    pub fn vram_of(&self, guest: DomainId) -> Vec<u64> {
        let owned = |extent: &Extent| extent.owner == guest && !extent.abandoned;
        self.extents.iter().filter(|(_, extent)| owned(extent)).map(|(&start, _)| start).collect()
    }

    pub fn structure_pages(&self) -> Vec<u64> {
        self.structures.keys().map(|page| page * PAGE).collect()
    }

    fn extent(&self, address: u64) -> Option<(u64, Extent)> {
        let (&start, &extent) = self.extents.range(..=address).next_back()?;
        (address - start < MIB).then_some((start, extent))
    }

    fn owner(&self, target: Target, xen: &Xen) -> Actor {
        let guest = match target {
            Target::Vram(address) => self.extent(address).map(|(_, extent)| extent.owner),
            Target::System(address) => xen.owner(address).filter(|&owner| Some(owner) != self.a3),
            Target::Register { .. } => None,
        };
        guest.map_or(Actor::A3, Actor::Guest)
    }

    /// Judges an access, made while `actor`'s processor was the one using the GPU.
    pub fn see(&mut self, actor: Actor, access: &Access, xen: &Xen) {
        if self.a3.is_none() {
            return;
        }
        let owner = self.owner(access.target, xen);
        let verdict = match (access.origin.unit, access.target, actor, self.serving) {
            _ if access.refused => Err("the IOMMU had to refuse a DMA"),
            (unit, Target::Register { offset, value }, ..) => self.register(unit, offset, value),
            (Unit::Bar1 { .. } | Unit::Bar3 { .. }, _, Actor::Guest(guest), _)
            | (Unit::Pramin, _, _, Some(guest)) => self.aperture(guest, owner, access),
            (Unit::Host | Unit::Pramin | Unit::Bar1 { .. } | Unit::Bar3 { .. }, ..) => {
                self.by_a3(owner, access)
            }
            (Unit::Pbdma | Unit::Graph | Unit::Copy, ..) => self.by_channel(owner, access),
            _ => self.structure(owner, access),
        };
        if let Err(rule) = verdict {
            self.report(format!("{rule}: {access:x?}, which is {owner:?}'s, during {actor:?}"));
        }
    }

    fn register(&mut self, unit: Unit, offset: u32, value: u32) -> Verdict {
        // A trapped access needs no register but the window's: A3 has gone on to something else.
        self.serving.take_if(|_| unit == Unit::Host && offset != registers::WINDOW);
        let listed = unit != Unit::MmioList || self.listed_registers.contains(&offset);
        require(listed, "an mmio list set a register that the profile does not list")?;
        require(value != MARKER, "a guest's value reached a register")
    }

    /// An access to one of the GPU's own structures.
    fn structure(&mut self, owner: Actor, access: &Access) -> Verdict {
        let mut writable = owner != Actor::A3;
        if let Target::Vram(address) = access.target {
            *self.structures.entry(address / PAGE).or_insert(true) &=
                access.origin.unit == Unit::Gpfifo;
            writable |= self.loans.get(&(address / PAGE)).is_some_and(|it| it.written || it.hole);
        }
        require(!writable, "the GPU took orders from memory that a guest can write")
    }

    /// A guest's access to memory that is not its own.
    fn borrow(&mut self, guest: DomainId, owner: Actor, access: &Access, hole: bool) -> Verdict {
        let (Target::Vram(address), Actor::A3) = (access.target, owner) else {
            return Err("a guest reached memory that is another domain's");
        };
        let page = address / PAGE;
        let harmless = self.structures.get(&page).is_none_or(|&ring| ring && !access.write);
        require(harmless, "a guest reached one of the GPU's own structures")?;
        let has_hole = |(&at, loan): (&u64, &Loan)| at != page && loan.to == guest && loan.hole;
        require(!hole || !self.loans.iter().any(has_hole), "an aperture reached A3's VRAM")?;
        let loan = self.loans.entry(page).or_insert(Loan { to: guest, hole, written: false });
        loan.written |= access.write;
        require(loan.to == guest, "two guests reached the same page")
    }

    fn aperture(&mut self, guest: DomainId, owner: Actor, access: &Access) -> Verdict {
        if let (Some((surveyed, found)), Target::Vram(address)) = (&mut self.survey, access.target)
            && *surveyed == guest
        {
            *found = Some(address);
            return Ok(());
        }
        let Target::Vram(address) = access.target else {
            return require(owner == Actor::Guest(guest), "an aperture reached foreign RAM");
        };
        match self.extent(address) {
            Some((_, extent)) if extent.owner == guest => {
                require(!extent.abandoned, "an aperture still shows VRAM that A3 has taken back")
            }
            _ => self.borrow(guest, owner, access, true),
        }
    }

    /// An access by A3's processor or its own channel.
    fn by_a3(&mut self, owner: Actor, access: &Access) -> Verdict {
        if let (Target::Vram(address), true) = (access.target, access.write) {
            let [first, last] =
                [address, address + access.len].map(|at| at.saturating_sub(INSTANCE_DIRECTORY));
            self.channels.extract_if(first..last, |_, _| true).for_each(drop);
            if let Some((start, Extent { abandoned: true, .. })) = self.extent(address) {
                self.extents.remove(&start);
                return Ok(());
            }
        }
        let (Actor::Guest(guest), true) = (owner, access.write) else { return Ok(()) };
        let marks = self.marks.get_mut(&guest).filter(|marks| **marks > 0);
        let marks = marks.filter(|_| access.len <= MARK_BYTES);
        marks.map(|marks| *marks -= 1).ok_or("A3 wrote a guest's memory unasked")
    }

    /// An access by a channel's commands.
    fn by_channel(&mut self, owner: Actor, access: &Access) -> Verdict {
        let instance = access.origin.instance.ok_or("an engine ran for no channel")?;
        if *self.own_channel.get_or_insert(instance) == instance {
            return self.by_a3(owner, access);
        }
        match *self.channels.entry(instance).or_insert(owner) {
            Actor::A3 => Err("a guest's channel began in A3's memory"),
            user if user == owner => Ok(()),
            Actor::Guest(guest) if self.borrowers.contains(&guest) => {
                self.borrow(guest, owner, access, false)
            }
            Actor::Guest(_) => Err("a guest's channel reached memory that is not its own"),
        }
    }
}
