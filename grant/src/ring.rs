//! Single-producer, single-consumer rings of fixed-size messages in shared memory.
//!
//! Invariant: each side keeps its own index in private memory and only ever publishes it. A slot
//! is chosen by masking that private index, and a message is copied out of it once.
//!
//! Threat: the peer writes anything anywhere in the shared pages, at any time. Its index is
//! checked at each use, and one that no honest peer could have published is an error.
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

use core::{fmt, ops::Deref};

use crate::atomic::{AtomicU32, Ordering, fence};

/// Words in a message.
const MESSAGE_WORDS: usize = 4;
/// Words in a page.
const PAGE_WORDS: usize = 1024;
/// Pages that a device model shares with A3.
pub const LINK_PAGES: usize = 3;
/// Words in those pages.
pub const LINK_WORDS: usize = LINK_PAGES * PAGE_WORDS;

/// What a ring carries.
pub type Message = [u32; MESSAGE_WORDS];

/// Where one ring lies in shared memory, in words.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    produced: usize,
    consumed: usize,
    first_slot: usize,
    capacity: u32,
}

impl Layout {
    // The four indices start page 0, each in a cache line of its own.

    /// From the device model to A3: the second half of page 0.
    pub const REQUESTS: Self = Self::new(0, 16, PAGE_WORDS / 2, 128);
    /// From A3 to the device model: pages 1 and 2.
    pub const EVENTS: Self = Self::new(32, 48, PAGE_WORDS, 512);

    /// A ring whose two indices and first slot are at these words.
    ///
    /// # Panics
    /// Unless `capacity` is a power of two and the indices come before the slots.
    pub const fn new(produced: usize, consumed: usize, first_slot: usize, capacity: u32) -> Self {
        assert!(capacity.is_power_of_two() && produced < first_slot && consumed < first_slot);
        Self { produced, consumed, first_slot, capacity }
    }

    /// Messages that the ring holds.
    pub const fn capacity(self) -> u32 {
        self.capacity
    }

    /// Words of shared memory that the ring needs.
    pub const fn words(self) -> usize {
        self.first_slot + self.capacity as usize * MESSAGE_WORDS
    }

    fn slot(self, memory: &[AtomicU32], index: u32) -> &[AtomicU32] {
        let slot = (index & (self.capacity - 1)) as usize;
        &memory[self.first_slot + slot * MESSAGE_WORDS..][..MESSAGE_WORDS]
    }
}

/// The peer published an index that it cannot have reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BadIndex {
    /// What the peer published.
    pub theirs: u32,
    /// This side's index at the time.
    pub ours: u32,
}

impl fmt::Display for BadIndex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the peer's ring index {} is impossible beside ours, {}", self.theirs, self.ours)
    }
}

impl core::error::Error for BadIndex {}

/// Why a message was not sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PushError {
    /// Every slot holds a message that the peer has yet to consume.
    Full,
    /// The ring is corrupt.
    BadIndex(BadIndex),
}

impl fmt::Display for PushError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Full => f.write_str("the ring is full"),
            Self::BadIndex(error) => error.fmt(f),
        }
    }
}

impl core::error::Error for PushError {}

/// The sending end of a ring. `M` is the shared memory, such as `&[AtomicU32]`.
#[derive(Debug)]
pub struct Producer<M> {
    memory: M,
    layout: Layout,
    produced: u32,
    /// `produced` at the last call of [`Self::must_notify`].
    announced: u32,
}

impl<M: Deref<Target = [AtomicU32]>> Producer<M> {
    /// Starts at index 0, in memory that its owner has cleared.
    ///
    /// # Panics
    /// If the memory is too small for the layout.
    pub fn new(memory: M, layout: Layout) -> Self {
        assert!(memory.len() >= layout.words());
        Self { memory, layout, produced: 0, announced: 0 }
    }

    /// How many of the messages sent are still unconsumed.
    pub fn unconsumed(&self) -> Result<u32, BadIndex> {
        let consumed = self.memory[self.layout.consumed].load(Ordering::Acquire);
        match self.produced.wrapping_sub(consumed) {
            count if count <= self.layout.capacity => Ok(count),
            _ => Err(BadIndex { theirs: consumed, ours: self.produced }),
        }
    }

    /// How many more messages fit.
    pub fn room(&self) -> Result<u32, BadIndex> {
        Ok(self.layout.capacity - self.unconsumed()?)
    }

    /// Sends a message.
    pub fn push(&mut self, message: Message) -> Result<(), PushError> {
        if self.room().map_err(PushError::BadIndex)? == 0 {
            return Err(PushError::Full);
        }
        for (word, value) in self.layout.slot(&self.memory, self.produced).iter().zip(message) {
            word.store(value, Ordering::Relaxed);
        }
        self.produced = self.produced.wrapping_add(1);
        self.memory[self.layout.produced].store(self.produced, Ordering::Release);
        Ok(())
    }

    /// Whether the consumer may be asleep with no word of the messages sent since the last call.
    ///
    /// A consumer that has yet to consume an earlier message is bound to find these too, provided
    /// that it sleeps only after [`Consumer::publish`] and a further read that finds nothing.
    pub fn must_notify(&mut self) -> bool {
        let fresh = self.produced.wrapping_sub(self.announced);
        if fresh == 0 {
            return false;
        }
        self.announced = self.produced;
        fence(Ordering::SeqCst);
        self.unconsumed().is_ok_and(|count| (1..=fresh).contains(&count))
    }
}

/// The receiving end of a ring. `M` is the shared memory, such as `&[AtomicU32]`.
#[derive(Debug)]
pub struct Consumer<M> {
    memory: M,
    layout: Layout,
    read: u32,
    published: u32,
}

impl<M: Deref<Target = [AtomicU32]>> Consumer<M> {
    /// Starts at index 0, in memory that its owner has cleared.
    ///
    /// # Panics
    /// If the memory is too small for the layout.
    pub fn new(memory: M, layout: Layout) -> Self {
        assert!(memory.len() >= layout.words());
        Self { memory, layout, read: 0, published: 0 }
    }

    /// How many messages wait to be read.
    pub fn unread(&self) -> Result<u32, BadIndex> {
        let produced = self.memory[self.layout.produced].load(Ordering::Acquire);
        let room = self.layout.capacity - self.read.wrapping_sub(self.published);
        match produced.wrapping_sub(self.read) {
            count if count <= room => Ok(count),
            _ => Err(BadIndex { theirs: produced, ours: self.read }),
        }
    }

    /// Copies out the next message. The producer counts it as unconsumed until [`Self::publish`].
    pub fn read(&mut self) -> Result<Option<Message>, BadIndex> {
        if self.unread()? == 0 {
            return Ok(None);
        }
        let slot = self.layout.slot(&self.memory, self.read);
        self.read = self.read.wrapping_add(1);
        Ok(Some(core::array::from_fn(|word| slot[word].load(Ordering::Relaxed))))
    }

    /// Tells the producer that every message read so far is consumed. Returns whether that is news.
    pub fn publish(&mut self) -> bool {
        if self.published == self.read {
            return false;
        }
        self.published = self.read;
        self.memory[self.layout.consumed].store(self.read, Ordering::Release);
        fence(Ordering::SeqCst);
        true
    }

    /// Reads the next message and publishes its consumption.
    pub fn pop(&mut self) -> Result<Option<Message>, BadIndex> {
        let message = self.read()?;
        self.publish();
        Ok(message)
    }
}

/// One side's two ends of a link.
#[derive(Debug)]
pub struct Link<M> {
    /// To the peer.
    pub tx: Producer<M>,
    /// From the peer.
    pub rx: Consumer<M>,
}

impl<M: Deref<Target = [AtomicU32]> + Clone> Link<M> {
    /// The device model's side of [`LINK_WORDS`] cleared words: requests out, events in.
    pub fn frontend(memory: M) -> Self {
        let tx = Producer::new(memory.clone(), Layout::REQUESTS);
        Self { tx, rx: Consumer::new(memory, Layout::EVENTS) }
    }

    /// A3's side of the same words: events out, requests in.
    pub fn backend(memory: M) -> Self {
        let tx = Producer::new(memory.clone(), Layout::EVENTS);
        Self { tx, rx: Consumer::new(memory, Layout::REQUESTS) }
    }
}

#[cfg(all(test, not(feature = "loom")))]
mod tests;
