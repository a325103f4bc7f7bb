//! A3's face to its domain: orders, signals and interrupts in, and one bounded turn at a time.

use alloc::boxed::Box;
use alloc::collections::{BTreeSet, VecDeque};
use alloc::vec::Vec;

use gxen_profile::Profile;
use gxen_protocol::layout::{MAX_WEIGHT, MIN_VRAM_BYTES};
use gxen_protocol::{GpuStatus, GuestOrders, GuestState, Offer, Options, Policy, Reason};

use crate::gpu::Gpu;
use crate::gpu::layout::{self, MIB, VramAddr};
use crate::guest::{Guest, Served};
use crate::memory::{Arena, ArenaPlan, FreeVram, Memory};
use crate::schedule::{Account, Guests, Scheduler};
use crate::{LinkId, Platform, Refusal, StartError, TransferError};

/// How long to leave a GPU that could not be initialised before trying again.
const RESTART_NS: u64 = 5_000_000_000;

/// The owner of one GPU.
pub struct Mediator {
    gpu: Gpu,
    options: Options,
    plan: ArenaPlan,
    slots: u32,
    vram_bytes: u64,
    free_vram: FreeVram,
    free_arenas: Vec<VramAddr>,
    guests: Guests,
    scheduler: Scheduler,
    /// Guests that want a turn, and those that want one later.
    queue: VecDeque<LinkId>,
    alarms: BTreeSet<(u64, LinkId)>,
    /// The accounts of the guests that were last detached, by domain. A guest must not be able
    /// to shed its debts and holds by connecting again, or by rebooting.
    departed: VecDeque<(u16, Account)>,
    interrupt: bool,
    gpu_resets: u64,
    restart_at: Option<u64>,
}

fn check_share(orders: &GuestOrders) -> Result<(), Refusal> {
    if !(1..=MAX_WEIGHT).contains(&orders.weight) {
        return Err(Refusal::BadWeight(orders.weight));
    }
    if !(1..=100).contains(&orders.cap) {
        return Err(Refusal::BadCap(orders.cap));
    }
    Ok(())
}

impl Mediator {
    /// Checks that the profile is this board's, and initialises the GPU with it.
    pub fn start(
        platform: &mut impl Platform,
        profile: Profile<'static>,
        options: Options,
    ) -> Result<Self, StartError> {
        let end = VramAddr(profile.board().vram_bytes);
        let plan = ArenaPlan::new(&profile).filter(|_| end.0 <= layout::MAX_VRAM);
        let plan = plan.ok_or(StartError::Oversized)?;
        let arenas = layout::END + profile.scratch_bytes().next_multiple_of(MIB);
        let arena = |index: u32| arenas + u64::from(index) * plan.bytes();
        if arena(options.guests) + MIN_VRAM_BYTES > end {
            return Err(StartError::TooManyGuests(options.guests));
        }
        let mut gpu = Gpu::new(profile);
        gpu.on(platform).start()?;
        let slots = gpu.on(platform).slots();
        let free_vram = FreeVram::new(arena(options.guests), end);
        Ok(Self {
            gpu,
            options,
            plan,
            slots,
            vram_bytes: free_vram.bytes(),
            free_vram,
            free_arenas: (0..options.guests).rev().map(arena).collect(),
            guests: Guests::new(),
            scheduler: Scheduler::new(&options),
            queue: VecDeque::new(),
            alarms: BTreeSet::new(),
            departed: VecDeque::new(),
            interrupt: false,
            gpu_resets: 0,
            restart_at: None,
        })
    }

    fn check(&self, link: LinkId, orders: &GuestOrders) -> Result<(), Refusal> {
        check_share(orders)?;
        let taken = |slot| self.guests.values().any(|guest| guest.orders.slot == Some(slot));
        let bytes = orders.vram_bytes;
        Err(match orders.slot {
            _ if self.guests.contains_key(&link) => Refusal::Attached,
            _ if self.gpu.stuck.is_some() => Refusal::GpuLost,
            _ if bytes < MIN_VRAM_BYTES || !bytes.is_multiple_of(MIB) => Refusal::BadVram(bytes),
            _ if orders.grant_base.checked_add(orders.grant_count).is_none() => Refusal::BadGrants,
            Some(slot) if slot >= self.slots || taken(slot) => Refusal::BadSlot(slot),
            _ => return Ok(()),
        })
    }

    /// Sets cleared VRAM aside for a guest. Its ring is left alone until the first
    /// [`signal`](Self::signal).
    pub fn attach(
        &mut self,
        platform: &mut impl Platform,
        link: LinkId,
        orders: GuestOrders,
    ) -> Result<Offer, Refusal> {
        self.check(link, &orders)?;
        let arena = *self.free_arenas.last().ok_or(Refusal::Full(self.options.guests))?;
        let (wanted, free) = (orders.vram_bytes, self.free_vram.bytes());
        let slice = self.free_vram.take(wanted).ok_or(Refusal::NoVram { wanted, free })?;
        self.free_arenas.pop();

        let dev = &mut self.gpu.on(platform);
        slice.clear(dev);
        let mut memory = Memory::new(slice, Arena::new(arena, self.plan), &orders, &self.options);
        memory.install(dev);
        let mut take = |wanted: u16| {
            let index = self.departed.iter().position(|(domain, _)| *domain == wanted)?;
            self.departed.remove(index).map(|(_, account)| account)
        };
        let account = (take(orders.guest))
            .or_else(|| take(orders.predecessor?).map(Account::without_counts))
            .unwrap_or(Account::new(dev.now()));
        self.guests.insert(link, Box::new(Guest::new(link, orders, memory, account)));
        if self.gpu.stuck.is_some() {
            // Its VRAM may not have been cleared.
            self.detach(platform, link);
            return Err(Refusal::GpuLost);
        }
        let board = self.gpu.profile.board();
        Ok(Offer {
            chip_id: board.chip_id,
            vram_bytes: wanted,
            gpcs: board.gpcs.into(),
            rops: board.rops.into(),
            tpcs: u32::from_le_bytes(board.tpcs),
            mapped: orders.slot.is_some(),
        })
    }

    /// Takes up a guest's new weight, cap and timeout, and resets its virtual GPU if told to.
    pub fn configure(&mut self, platform: &mut impl Platform, link: LinkId, new: GuestOrders) {
        let Some(guest) = self.guests.get_mut(&link) else { return };
        let (old, now) = (guest.orders, platform.now());
        if let Err(refusal) = check_share(&new) {
            return platform.log(format_args!("guest {}: orders refused: {refusal}", old.guest));
        }
        let GuestOrders { weight, cap, timeout_ms, resets, .. } = new;
        guest.orders = GuestOrders { weight, cap, timeout_ms, resets, ..old };
        if cap != old.cap {
            guest.account.forget_cap(now);
        }
        if resets != old.resets {
            guest.report(platform, Reason::Reset, format_args!("ordered by dom0"));
            guest.unbind_all(&mut self.gpu.on(platform), true);
            guest.account.forgive();
        }
        self.wake(link);
    }

    /// Stops a guest's work and frees all that it holds. The link is not used again.
    pub fn detach(&mut self, platform: &mut impl Platform, link: LinkId) {
        let Some(mut guest) = self.guests.remove(&link) else { return };
        let dev = &mut self.gpu.on(platform);
        if guest.unbind_all(dev, false) {
            guest.account.strike(dev.now());
        }
        guest.memory.uninstall(dev);
        self.scheduler.remove(&mut guest);
        if self.departed.len() >= self.options.guests as usize {
            self.departed.pop_front();
        }
        self.departed.push_back((guest.orders.guest, guest.account));
        self.queue.retain(|queued| *queued != link);
        self.alarms.retain(|(_, owner)| *owner != link);
        self.free_arenas.push(guest.memory.arena.base);
        self.free_vram.give(guest.memory.backing.slice);
    }

    /// Detaches every guest, and leaves the GPU doing nothing.
    pub fn stop(&mut self, platform: &mut impl Platform) {
        while let Some(&link) = self.guests.keys().next() {
            self.detach(platform, link);
        }
        self.gpu.on(platform).quiet();
    }

    /// Reads the state that a suspended guest's driver could not save, from `offset` on.
    /// Returns how many bytes it read, which is 0 only at the end.
    pub fn export(
        &mut self,
        platform: &mut impl Platform,
        link: LinkId,
        offset: u64,
        into: &mut [u8],
    ) -> Result<usize, TransferError> {
        let guest = self.guests.get_mut(&link).ok_or(TransferError::NoGuest)?;
        let count = guest.export(&mut self.gpu.on(platform), offset, into)?;
        self.gpu.stuck.map_or(Ok(count), |_| Err(TransferError::GpuLost))
    }

    /// Gives such state, piece by piece and in order, to a guest that has yet to resume.
    /// An empty piece ends it. It must come from an A3 with the same profile.
    pub fn import(
        &mut self,
        platform: &mut impl Platform,
        link: LinkId,
        offset: u64,
        bytes: &[u8],
    ) -> Result<(), TransferError> {
        let guest = self.guests.get_mut(&link).ok_or(TransferError::NoGuest)?;
        guest.import(&mut self.gpu.on(platform), offset, bytes)?;
        self.gpu.stuck.map_or(Ok(()), |_| Err(TransferError::GpuLost))
    }

    /// Changes how guests share the GPU.
    pub fn set_policy(&mut self, policy: Policy) {
        self.scheduler.set_policy(policy, &mut self.guests);
    }

    /// Call once a link's ring is mapped, and whenever its device model signals.
    pub fn signal(&mut self, link: LinkId) {
        if let Some(guest) = self.guests.get_mut(&link) {
            guest.connected = true;
            guest.signalled = guest.signalled.saturating_add(1);
        }
        self.wake(link);
    }

    /// Call when the GPU interrupts.
    pub fn interrupt(&mut self) {
        self.interrupt = true;
    }

    fn wake(&mut self, link: LinkId) {
        if let Some(guest) = self.guests.get_mut(&link)
            && guest.connected
            && !core::mem::replace(&mut guest.queued, true)
        {
            self.queue.push_back(link);
        }
    }

    /// Does a bounded amount of work. Call it after any other call, and again at the time that
    /// it returns, which may have passed.
    pub fn turn(&mut self, platform: &mut impl Platform) -> Option<u64> {
        let now = platform.now();
        while let Some(&(time, link)) = self.alarms.first().filter(|(time, _)| *time <= now) {
            self.alarms.remove(&(time, link));
            self.wake(link);
        }
        if let Some(link) = self.queue.pop_front() {
            self.serve(platform, link);
        }
        let interrupt = core::mem::take(&mut self.interrupt);
        let next = self.scheduler.dispatch(&mut self.gpu.on(platform), &mut self.guests, interrupt);
        if let Some(what) = self.gpu.stuck
            && self.restart_at.is_none_or(|time| time <= now)
        {
            self.restart(platform, what);
        }
        while let Some(link) = self.scheduler.touched.pop() {
            self.wake(link);
        }
        let alarm = self.alarms.first().map(|(time, _)| *time);
        let queued = self.queue.front().map(|_| now);
        [queued, alarm, next, self.restart_at].into_iter().flatten().min()
    }

    fn serve(&mut self, platform: &mut impl Platform, link: LinkId) {
        let Some(guest) = self.guests.get_mut(&link) else { return };
        guest.queued = false;
        if let Some(time) = guest.alarm.take() {
            self.alarms.remove(&(time, link));
        }
        let served = guest.serve(&mut self.gpu.on(platform));
        self.scheduler.update(guest, platform.now());
        match served {
            Ok(Served::More) => self.wake(link),
            Ok(Served::Until(time)) => {
                guest.alarm = time;
                self.alarms.extend(time.map(|time| (time, link)));
            }
            Err(violation) => {
                self.detach(platform, link);
                platform.disconnect(link, format_args!("{violation}"));
            }
        }
    }

    /// Initialises a GPU that has stopped answering. Every channel is lost; VRAM is kept.
    fn restart(&mut self, platform: &mut impl Platform, what: &'static str) {
        let first = self.restart_at.is_none();
        if first {
            platform.log(format_args!("the GPU does not answer ({what}); initialising it again"));
        }
        let dev = &mut self.gpu.on(platform);
        dev.jolt();
        for guest in self.guests.values_mut() {
            if first {
                guest.report(dev.platform, Reason::GpuLost, format_args!("its channels are lost"));
            }
            guest.unbind_all(dev, true);
            self.scheduler.remove(guest);
            self.scheduler.touched.push(guest.link);
        }
        self.restart_at = match dev.start() {
            Ok(()) => {
                self.guests.values_mut().for_each(|guest| guest.memory.install(dev));
                self.gpu_resets += 1;
                dev.platform.log(format_args!("the GPU is back"));
                None
            }
            Err(error) => {
                if first {
                    dev.platform.log(format_args!("{error}; trying again every few seconds"));
                }
                dev.gpu.stuck = Some(what);
                Some(dev.now().saturating_add(RESTART_NS))
            }
        };
    }

    /// The state of the GPU.
    pub fn status(&self, platform: &impl Platform) -> GpuStatus {
        let pinned = |guest: &Guest| u64::from(guest.memory.backing.pins.mapped());
        GpuStatus {
            vram_bytes: self.vram_bytes,
            free_vram_bytes: self.free_vram.bytes(),
            grant_maps: self.guests.values().map(|guest| pinned(guest)).sum(),
            guests: self.guests.len() as u32,
            max_guests: self.options.guests,
            slots: self.slots,
            policy: self.scheduler.policy,
            engine_resets: self.gpu.engine_resets,
            gpu_resets: self.gpu_resets,
            lost: self.gpu.stuck.is_some(),
            now_ns: platform.now(),
            heap_bytes: 0,
        }
    }

    /// The state of one guest.
    pub fn guest_state(&self, platform: &impl Platform, link: LinkId) -> Option<GuestState> {
        self.guests.get(&link).map(|guest| guest.state(platform.now()))
    }
}
