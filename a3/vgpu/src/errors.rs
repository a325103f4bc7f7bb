//! Errors of PGRAPH and of the PBDMAs, shown to the guest's driver one at a time.
//!
//! Each is a set of registers, as the real GPU held them. A3 pauses the channel until the driver
//! has cleared the error's status.

use gxen_gf100::reg::{graph, pbdma};
use gxen_protocol::{MAX_DETAILS, Request};

use crate::{Host, Vgpu};

/// How many errors can wait. A paused channel seldom has a second.
const WAITING: usize = 64;
/// The software method that waits for a vertical blank. nouveau follows a null pointer for it on
/// a GPU without a display, so any program could crash its guest.
const WAIT_FOR_VBLANK: u32 = 0x40c;
const METHOD_ADDRESS: u32 = 0x3ffc;

/// The registers that describe an error. The others read as 0.
#[derive(Clone, Copy)]
pub struct Details {
    registers: [(u32, u32); Self::CAPACITY],
    count: usize,
}

impl Default for Details {
    fn default() -> Self {
        Self { registers: [(0, 0); Self::CAPACITY], count: 0 }
    }
}

impl Details {
    /// With the method, its data and its channel.
    const CAPACITY: usize = MAX_DETAILS + 3;

    pub fn add(&mut self, register: u32, value: u32) {
        if let Some(slot) = self.registers.get_mut(self.count) {
            (*slot, self.count) = ((register, value), self.count + 1);
        }
    }

    fn get(&self, register: u32) -> u32 {
        let mut registers = self.registers.iter().take(self.count);
        registers.find(|(at, _)| *at == register).map_or(0, |(_, value)| *value)
    }
}

/// Who reports an error.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Graph,
    Pbdma(u8),
}

impl Source {
    fn status_register(self) -> u32 {
        match self {
            Self::Graph => graph::INTR,
            Self::Pbdma(unit) => u32::from(unit) * pbdma::STRIDE + pbdma::INTR,
        }
    }
}

#[derive(Clone, Copy)]
struct Error {
    channel: u8,
    source: Source,
    status: u32,
    details: Details,
}

/// Oldest first.
pub struct Errors([Option<Error>; WAITING]);

impl Errors {
    pub fn new() -> Self {
        Self([None; WAITING])
    }

    /// Who reports the error that the registers show.
    pub fn source(&self) -> Option<Source> {
        self.0[0].as_ref().map(|error| error.source)
    }

    pub fn read(&self, register: u32) -> u32 {
        match &self.0[0] {
            Some(error) if register == error.source.status_register() => error.status,
            Some(error) => error.details.get(register),
            None => 0,
        }
    }

    /// Drops the errors of a channel that the guest has given up.
    pub fn forget(&mut self, channel: u8) {
        while let Some(index) = self.position(channel) {
            self.remove(index);
        }
    }

    fn position(&self, channel: u8) -> Option<usize> {
        self.0.iter().position(|it| it.as_ref().is_some_and(|it| it.channel == channel))
    }

    fn remove(&mut self, index: usize) {
        let count = self.0.iter().take_while(|it| it.is_some()).count();
        if let Some(rest @ [_, ..]) = self.0.get_mut(index..count) {
            rest.rotate_left(1);
            rest.last_mut().map(Option::take);
        }
    }
}

impl Vgpu {
    /// Queues an error, with the details that came before it.
    pub(crate) fn raise_error(&mut self, channel: u8, source: Source, words: [u32; 3]) {
        let [status, method, data] = words;
        let mut details = core::mem::take(&mut self.link.details);
        let (registers, owner) = match source {
            Source::Graph => {
                ([graph::METHOD, graph::DATA, graph::INSTANCE], self.channel(channel).instance())
            }
            Source::Pbdma(unit) => {
                let registers = [pbdma::METHOD, pbdma::DATA, pbdma::CHANNEL];
                (registers.map(|at| u32::from(unit) * pbdma::STRIDE + at), channel.into())
            }
        };
        for (register, value) in registers.into_iter().zip([method, data, owner]) {
            details.add(register, value);
        }
        let deadly = source != Source::Graph
            && status & pbdma::INTR_SOFTWARE != 0
            && method & METHOD_ADDRESS == WAIT_FOR_VBLANK;
        let show = self.channel(channel).bound() && status != 0 && !deadly;
        let errors = &mut self.interrupts.errors;
        match errors.0.iter_mut().find(|slot| slot.is_none()).filter(|_| show) {
            Some(slot) => *slot = Some(Error { channel, source, status, details }),
            None => self.link.answered |= 1 << channel,
        }
    }

    /// The driver clears bits of an error's status by writing them.
    pub(crate) fn acknowledge(&mut self, register: u32, bits: u32) {
        let errors = &mut self.interrupts.errors;
        if let Some(error) = &mut errors.0[0]
            && register == error.source.status_register()
        {
            error.status &= !bits;
            if error.status == 0 {
                self.link.answered |= 1 << error.channel;
                errors.remove(0);
            }
        }
    }

    /// Lets the channels go on whose last error has been answered.
    pub(crate) fn resume_channels(&mut self, host: &mut impl Host) {
        while self.link.answered != 0 {
            let channel = self.link.answered.trailing_zeros() as u8;
            self.link.answered &= !(1 << channel);
            if self.link.answers_errors && self.interrupts.errors.position(channel).is_none() {
                self.request(host, Request::Resume { channel }, false);
            }
        }
    }

    /// Tells an A3 that can pause channels, once, that their errors will be answered.
    pub(crate) fn offer_answers(&mut self, host: &mut impl Host) {
        if self.offer.errors && !core::mem::replace(&mut self.link.answers_errors, true) {
            self.request(host, Request::AnswerErrors, false);
        }
    }
}
