//! Sparse VRAM. A page or a whole big page that holds one repeated byte takes no memory.

use super::{BIG_PAGE, PAGE, pieces};
use crate::VRAM_BYTES;

/// What VRAM holds after power-up. It is not 0, so that a missing clear shows.
const COLD: u8 = 0xa5;
const PAGES_PER_GROUP: usize = (BIG_PAGE / PAGE) as usize;

/// A stretch of memory: one byte repeated, or its parts.
#[derive(Debug)]
enum Sparse<T> {
    Uniform(u8),
    Mixed(Box<T>),
}

impl<T> Sparse<T> {
    fn expand(&mut self, make: impl Fn(u8) -> T) -> &mut T {
        loop {
            match self {
                Self::Uniform(byte) => *self = Self::Mixed(Box::new(make(*byte))),
                Self::Mixed(parts) => return parts,
            }
        }
    }

    fn is(&self, byte: u8) -> bool {
        matches!(self, Self::Uniform(held) if *held == byte)
    }
}

type Page = Sparse<[u8; PAGE as usize]>;
type Group = Sparse<[Page; PAGES_PER_GROUP]>;

impl Group {
    fn pages(&mut self) -> &mut [Page; PAGES_PER_GROUP] {
        self.expand(|byte| std::array::from_fn(|_| Page::Uniform(byte)))
    }
}

impl Page {
    fn span(&mut self, address: u64, len: usize) -> &mut [u8] {
        &mut self.expand(|byte| [byte; _])[(address % PAGE) as usize..][..len]
    }
}

fn page_index(address: u64) -> usize {
    (address % BIG_PAGE / PAGE) as usize
}

/// Past its end, reads give all ones and writes are lost.
#[derive(Debug)]
pub(crate) struct Vram {
    groups: Vec<Group>,
}

impl Vram {
    pub fn new() -> Self {
        Self { groups: (0..VRAM_BYTES / BIG_PAGE).map(|_| Group::Uniform(COLD)).collect() }
    }

    /// Reads within one page.
    #[inline]
    pub fn read(&self, address: u64, data: &mut [u8]) {
        match self.groups.get((address / BIG_PAGE) as usize) {
            None => data.fill(0xff),
            Some(Group::Uniform(byte)) => data.fill(*byte),
            Some(Group::Mixed(pages)) => match &pages[page_index(address)] {
                Page::Uniform(byte) => data.fill(*byte),
                Page::Mixed(bytes) => {
                    data.copy_from_slice(&bytes[(address % PAGE) as usize..][..data.len()]);
                }
            },
        }
    }

    /// Writes within one page.
    pub fn write(&mut self, address: u64, data: &[u8]) {
        if data.iter().all(|&byte| byte == 0) {
            self.fill(address, data.len(), 0);
        } else if let Some(group) = self.groups.get_mut((address / BIG_PAGE) as usize) {
            group.pages()[page_index(address)].span(address, data.len()).copy_from_slice(data);
        }
    }

    pub fn fill(&mut self, address: u64, len: usize, byte: u8) {
        for (address, range) in pieces(address, len, BIG_PAGE) {
            match self.groups.get_mut((address / BIG_PAGE) as usize) {
                Some(group) if range.len() as u64 == BIG_PAGE => *group = Group::Uniform(byte),
                Some(group) if !group.is(byte) => fill_part(group, address, range.len(), byte),
                _ => {}
            }
        }
    }

    /// The host memory that holds pages.
    pub fn resident_bytes(&self) -> u64 {
        let mixed = |group: &Group| match group {
            Group::Uniform(_) => 0,
            Group::Mixed(pages) => pages.iter().filter(|p| matches!(p, Page::Mixed(_))).count(),
        };
        self.groups.iter().map(mixed).sum::<usize>() as u64 * PAGE
    }
}

fn fill_part(group: &mut Group, address: u64, len: usize, byte: u8) {
    let pages = group.pages();
    for (address, range) in pieces(address, len, PAGE) {
        let page = &mut pages[page_index(address)];
        if range.len() as u64 == PAGE {
            *page = Page::Uniform(byte);
        } else if !page.is(byte) {
            page.span(address, range.len()).fill(byte);
        }
    }
    if pages.iter().rev().all(|page| page.is(byte)) {
        *group = Group::Uniform(byte);
    }
}
