//! A3's face to its domain: orders, signals and interrupts in, and one bounded turn at a time.

use alloc::boxed::Box;
use alloc::collections::{BTreeSet, VecDeque};

use gxen_profile::Profile;
use gxen_protocol::layout::{MAX_WEIGHT, MIN_VRAM_BYTES, Quotas};
use gxen_protocol::{GpuStatus, GuestOrders, GuestState, Offer, Options, Policy, Reason};

use crate::gpu::Gpu;
use crate::gpu::layout::{self, MIB, VramAddr};
use crate::guest::{Guest, Served};
use crate::memory::{ArenaPlan, Memory, Pins, Store};
use crate::schedule::{Account, Guests, Scheduler};
use crate::{LinkId, Platform, Refusal, StartError, TransferError, quota};

/// How long to leave a GPU that could not be initialised before trying again.
const RESTART_NS: u64 = 5_000_000_000;

/// The owner of one GPU.
pub struct Mediator {
    gpu: Gpu,
    options: Options,
    slots: u32,
    vram_bytes: u64,
    store: Store,
    guests: Guests,
    /// The pages of guests that have gone, which are unmapped a batch in each turn.
    leaving: VecDeque<(LinkId, Box<Pins>)>,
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
        let start = layout::END + profile.scratch_bytes().next_multiple_of(MIB);
        let store = Store::new(start, end, plan, &options);
        if store.free_bytes(false) < MIN_VRAM_BYTES {
            return Err(StartError::TooManyGuests(options.guests));
        }
        let mut gpu = Gpu::new(profile);
        gpu.on(platform).start()?;
        let slots = gpu.on(platform).slots();
        Ok(Self {
            gpu,
            options,
            slots,
            vram_bytes: store.free_bytes(false),
            store,
            guests: Guests::new(),
            leaving: VecDeque::new(),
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
        let (bytes, free) = (orders.vram_bytes, self.store.free_bytes(false));
        Err(match orders.slot {
            _ if self.guests.contains_key(&link) || self.is_leaving(link) => Refusal::Attached,
            _ if self.gpu.stuck.is_some() => Refusal::GpuLost,
            _ if bytes < MIN_VRAM_BYTES || !bytes.is_multiple_of(MIB) => Refusal::BadVram(bytes),
            _ if orders.grant_base.checked_add(orders.grant_count).is_none() => Refusal::BadGrants,
            Some(slot) if slot >= self.slots || taken(slot) => Refusal::BadSlot(slot),
            _ if self.is_full() => Refusal::Full(self.options.guests),
            _ if bytes > free => Refusal::NoVram { wanted: bytes, free },
            _ => return Ok(()),
        })
    }

    fn is_full(&self) -> bool {
        self.guests.len() >= self.options.guests as usize
    }

    /// Whether a link that was detached still has pages mapped. Until it has none, it cannot be
    /// attached again.
    pub fn is_leaving(&self, link: LinkId) -> bool {
        self.leaving.iter().any(|(leaving, _)| *leaving == link)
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
        let (wanted, quotas) = (orders.vram_bytes, Quotas::new(&self.options, &orders));
        if !platform.open_heap(link, quotas.heap_bytes()) {
            return Err(Refusal::NoMemory(quotas.heap_bytes()));
        }
        platform.use_heap(Some(link));
        let taken = self.store.take(wanted, quotas);
        let memory = taken.map(|(slice, arena)| Memory::new(slice, arena, &orders, quotas));
        platform.use_heap(None);
        let Some(mut memory) = memory else {
            platform.close_heap(link);
            return Err(Refusal::NoVram { wanted, free: self.store.free_bytes(false) });
        };

        let dev = &mut self.gpu.on(platform);
        memory.backing.slice.clear(dev);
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
            errors: true,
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

    /// Stops a guest's work and frees all that it holds. If that is many pages of its RAM, most
    /// are unmapped over the next turns. The link is not used again.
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
        let (domain, (memory, account)) = (guest.orders.guest, guest.into_remains());
        self.departed.push_back((domain, account));
        self.queue.retain(|queued| *queued != link);
        self.alarms.retain(|(_, owner)| *owner != link);
        self.leaving.push_front((link, Box::new(memory.dissolve(&mut self.store))));
        self.unmap_leaving(platform, 2 * quota::PROMPT_PAGES as u32);
    }

    /// Unmaps a batch of the next guest that has gone, or all if it has at most `few` pages.
    fn unmap_leaving(&mut self, platform: &mut impl Platform, few: u32) {
        let Some((link, mut pins)) = self.leaving.pop_front() else { return };
        while pins.abandon(platform) {
            if pins.mapped() > few {
                return self.leaving.push_back((link, pins));
            }
        }
        drop(pins);
        platform.close_heap(link);
    }

    /// Detaches every guest, and leaves the GPU doing nothing.
    pub fn stop(&mut self, platform: &mut impl Platform) {
        while let Some(&link) = self.guests.keys().next() {
            self.detach(platform, link);
        }
        while !self.leaving.is_empty() {
            self.unmap_leaving(platform, u32::MAX);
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
        self.unmap_leaving(platform, 0);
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
        let queued = (!self.queue.is_empty() || !self.leaving.is_empty()).then_some(now);
        [queued, alarm, next, self.restart_at].into_iter().flatten().min()
    }

    fn serve(&mut self, platform: &mut impl Platform, link: LinkId) {
        let Some(guest) = self.guests.get_mut(&link) else { return };
        guest.queued = false;
        if let Some(time) = guest.alarm.take() {
            self.alarms.remove(&(time, link));
        }
        platform.use_heap(Some(link));
        let served = guest.serve(&mut self.gpu.on(platform));
        platform.use_heap(None);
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
        let attached = self.guests.values().map(|guest| &guest.memory.backing.pins);
        let pins = attached.chain(self.leaving.iter().map(|(_, pins)| &**pins));
        GpuStatus {
            vram_bytes: self.vram_bytes,
            free_vram_bytes: self.store.free_bytes(self.is_full()),
            grant_maps: pins.map(|pins| u64::from(pins.mapped())).sum(),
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
