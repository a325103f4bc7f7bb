//! A3's domain: the real mediator, and the platform that it runs on.

use std::{fmt, time::Instant};

use gxen_gf100::{Clock, Mmio};
use gxen_grant::ring::PushError;
use gxen_mediator::{Broken, DMA_PAGES, GrantMap, LinkId, Mapped, Mediator, Platform};
use gxen_profile::Profile;
use gxen_protocol::{Raw, Width};

use super::links::{Connection, Links};
use super::side::{Side, as_a3};
use super::{World, board::Board, watcher::Actor};
use crate::driver::{Bar, PAGE};
use crate::{DomainId, Error, board_profile};

pub(crate) struct A3 {
    pub domain: DomainId,
    pub mediator: Mediator,
    /// When its next turn is due.
    pub deadline: Option<u64>,
}

/// What A3 can reach.
pub(crate) struct Surroundings<'a> {
    domain: DomainId,
    board: &'a mut Board,
    links: &'a mut Links,
    log: &'a mut Vec<String>,
}

impl World {
    pub fn start_a3(&mut self) -> Result<(), Error> {
        self.kill_a3();
        let file = self.config.profile.map_or_else(board_profile, Ok)?;
        let profile = Profile::parse(file).map_err(|error| Error::Profile(error.to_string()))?;
        let bytes = DMA_PAGES as u64 * PAGE;
        let domain = self.board.xen.create(bytes).ok_or(Error::NoRam(bytes))?;
        self.board.assign_to_a3(domain);

        let Self { board, links, log, config, .. } = self;
        let platform = &mut Surroundings { domain, board, links, log };
        let started = as_a3(|| Mediator::start(platform, profile, config.options));
        let mediator = started.map_err(|error| {
            self.board.xen.destroy(domain);
            Error::Start(error.to_string())
        })?;
        let listed = profile.mmio_list([0; 3]).map(|(register, _)| register).collect();
        self.board.watcher.a3_started(domain, listed);
        self.a3 = Some(A3 { domain, mediator, deadline: Some(0) });
        Ok(())
    }

    /// Destroys A3's domain, and leaves the GPU as it is.
    pub fn kill_a3(&mut self) {
        let Some(a3) = self.a3.take() else { return };
        self.board.watcher.a3_gone();
        self.board.xen.unmap_all();
        self.board.xen.destroy(a3.domain);
        as_a3(|| drop(a3));
        for link in self.links.open.keys().copied().collect::<Vec<_>>() {
            self.links.close(link, "A3 has gone".into());
        }
    }

    /// Calls into the mediator, which then gets a turn. `None` if A3 is not running.
    pub fn with_a3<T>(
        &mut self,
        call: impl FnOnce(&mut Mediator, &mut Surroundings<'_>) -> T,
    ) -> Option<T> {
        let Self { a3, board, links, log, .. } = self;
        let a3 = a3.as_mut()?;
        a3.deadline = Some(0);
        let _side = Side::a3();
        Some(call(&mut a3.mediator, &mut Surroundings { domain: a3.domain, board, links, log }))
    }

    /// Gives A3 a turn if something has woken it.
    pub fn run_a3(&mut self) -> bool {
        let Self { a3, board, links, log, .. } = self;
        let interrupted = board.take_msi();
        let Some(a3) = a3 else { return false };
        if !interrupted && links.to_a3.is_empty() && a3.deadline.is_none_or(|at| at > board.now) {
            return false;
        }
        if interrupted {
            a3.mediator.interrupt();
        }
        while let Some(link) = links.to_a3.pop_first() {
            as_a3(|| a3.mediator.signal(link));
        }
        board.counters.a3_turns += 1;
        let (start, real_start, model_cpu) = (board.now, Instant::now(), board.model_cpu);
        board.pass(board.costs.turn);
        let _side = Side::a3();
        a3.deadline = a3.mediator.turn(&mut Surroundings { domain: a3.domain, board, links, log });
        board.a3_cpu += real_start.elapsed().saturating_sub(board.model_cpu - model_cpu);
        board.counters.a3_ns += board.now - start;
        board.counters.longest_turn_ns = board.counters.longest_turn_ns.max(board.now - start);
        true
    }
}

impl Surroundings<'_> {
    fn connection(&mut self, link: LinkId) -> Result<&mut Connection, Broken> {
        self.links.open.get_mut(&link).ok_or(Broken)
    }

    fn device_read(&mut self, bar: Bar, offset: u32, width: Width) -> u64 {
        let _side = Side::machine();
        self.board.read(Actor::A3, bar, offset.into(), width)
    }

    fn device_write(&mut self, bar: Bar, offset: u32, width: Width, value: u32) {
        let _side = Side::machine();
        self.board.write(Actor::A3, bar, offset.into(), width, value.into());
    }

    fn hypercall(&mut self, grants: usize) {
        let _side = Side::machine();
        self.board.counters.hypercalls += 1;
        self.board.pass(self.board.costs.grant * grants as u64);
    }
}

impl Mmio for Surroundings<'_> {
    fn read(&mut self, offset: u32) -> u32 {
        self.device_read(Bar::Registers, offset, Width::Word) as u32
    }

    fn write(&mut self, offset: u32, value: u32) {
        self.device_write(Bar::Registers, offset, Width::Word, value);
    }

    fn read_byte(&mut self, offset: u32) -> u8 {
        self.device_read(Bar::Registers, offset, Width::Byte) as u8
    }

    fn write_byte(&mut self, offset: u32, value: u8) {
        self.device_write(Bar::Registers, offset, Width::Byte, value.into());
    }
}

impl Clock for Surroundings<'_> {
    fn now(&self) -> u64 {
        self.board.now
    }

    fn relax(&mut self) {
        let _side = Side::machine();
        self.board.pass(self.board.costs.relax);
    }
}

impl Platform for Surroundings<'_> {
    fn bar_bytes(&self) -> (u64, u64) {
        self.board.bar_bytes()
    }

    fn poll_read(&mut self, offset: u32) -> u32 {
        self.device_read(Bar::One, offset, Width::Word) as u32
    }

    fn poll_write(&mut self, offset: u32, value: u32) {
        self.device_write(Bar::One, offset, Width::Word, value);
    }

    fn dma(&mut self) -> &mut [u8] {
        self.board.xen.ram(self.domain)
    }

    fn dma_bus(&self, page: usize) -> u64 {
        self.board.xen.machine_address(self.domain, page)
    }

    fn receive(&mut self, link: LinkId) -> Result<Option<Raw>, Broken> {
        let _side = Side::machine();
        let connection = self.connection(link)?;
        let request = connection.backend.rx.pop().map_err(|_| Broken)?;
        if let Some(race) = connection.race.as_mut().filter(|_| request.is_some()) {
            race(&connection.memory);
        }
        let guest = connection.guest;
        self.board.counters.requests += u64::from(request.is_some());
        self.board.watcher.request_taken(guest, request);
        Ok(request)
    }

    fn send(&mut self, link: LinkId, event: Raw) -> Result<bool, Broken> {
        match self.connection(link)?.backend.tx.push(event) {
            Ok(()) => Ok(true),
            Err(PushError::Full) => Ok(false),
            Err(PushError::BadIndex(_)) => Err(Broken),
        }
    }

    fn unconsumed(&mut self, link: LinkId) -> Result<u32, Broken> {
        self.connection(link)?.backend.tx.unconsumed().map_err(|_| Broken)
    }

    fn notify(&mut self, link: LinkId) {
        let _side = Side::machine();
        self.links.to_models.insert(link);
    }

    fn throttle(&mut self, link: LinkId, on: bool) {
        let _side = Side::machine();
        let Ok(connection) = self.connection(link) else { return };
        connection.throttled = on;
        if !on && std::mem::take(&mut connection.held_signal) {
            self.links.signal_a3(link);
        }
    }

    fn disconnect(&mut self, link: LinkId, why: fmt::Arguments<'_>) {
        let _side = Side::machine();
        if let Some(connection) = self.links.open.get(&link) {
            self.board.watcher.release(connection.guest);
        }
        self.links.close(link, why.to_string());
    }

    fn map_grants(&mut self, domain: u16, batch: &mut [GrantMap]) {
        let _side = Side::machine();
        self.hypercall(batch.len());
        for grant in batch {
            grant.mapped = self.board.xen.map(self.domain, domain, grant.reference);
        }
    }

    fn unmap_grants(&mut self, batch: &[Mapped]) {
        let _side = Side::machine();
        for &Mapped { handle, .. } in batch {
            if !self.board.xen.unmap(handle) {
                self.board.watcher.report(format!("A3 unmapped handle {handle}, which is no map"));
            }
        }
        self.hypercall(batch.len());
    }

    fn read_grant(&mut self, domain: u16, reference: u32, offset: u16, into: &mut [u8]) -> bool {
        self.hypercall(1);
        let page = self.board.xen.granted(self.domain, domain, reference);
        let bytes = page.and_then(|page| page.get(offset.into()..)?.get(..into.len()));
        bytes.map(|bytes| into.copy_from_slice(bytes)).is_some()
    }

    fn log(&mut self, line: fmt::Arguments<'_>) {
        let _side = Side::machine();
        self.log.push(line.to_string());
    }
}
