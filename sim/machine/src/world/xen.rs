//! The part of Xen that concerns the GPU: domains' RAM, grant tables and the IOMMU.
//!
//! Invariant: the GPU reaches a page only while the domain that owns the GPU owns or maps it.

use std::collections::BTreeMap;

use gxen_mediator::Mapped;

use crate::driver::PAGE;

/// A domain's id.
pub type DomainId = u16;

/// Each domain's RAM is a bank of machine addresses of this size, and banks are reused.
pub(crate) const BANK_BYTES: u64 = 2 << 30;
/// Banks within the GPU's 40 bits. The first is only for a computer without Xen.
const BANKS: u64 = (1 << 40) / BANK_BYTES;

/// An entry of a grant table, as its writer chose it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant {
    /// The domain that may map the page.
    pub to: DomainId,
    /// The page, among the granting domain's own.
    pub frame: u32,
    /// Whether it may only be read.
    pub read_only: bool,
}

#[derive(Debug)]
struct Bank {
    owner: DomainId,
    /// False once the domain is dead, and lingers only because its pages are mapped.
    alive: bool,
    bytes: Vec<u8>,
    /// Whether neighbouring pages swap machine addresses, as a PV domain's are in no order.
    scattered: bool,
    /// For each page, how many IOMMU mappings it has.
    reach: Vec<u32>,
    maps: u32,
    grants: BTreeMap<u32, Grant>,
    /// The frame and map count of each entry in use. Xen keeps to that frame, whatever the
    /// entry says meanwhile.
    active: BTreeMap<u32, (u32, u32)>,
}

#[derive(Debug, Default)]
pub(crate) struct Xen {
    banks: Vec<Option<Bank>>,
    bank_of: BTreeMap<DomainId, usize>,
    last_domain: DomainId,
    /// The bank and grant entry behind each handle.
    handles: BTreeMap<u32, (usize, u32)>,
    last_handle: u32,
}

impl Xen {
    /// A domain id that has not been used.
    pub fn new_id(&mut self) -> DomainId {
        self.last_domain += 1;
        self.last_domain
    }

    /// Makes a domain with cleared RAM, in the lowest free bank.
    pub fn create(&mut self, bytes: u64) -> Option<DomainId> {
        let free = (1..BANKS as usize).find(|&at| self.banks.get(at).is_none_or(Option::is_none));
        Some(self.create_in(free.filter(|_| bytes <= BANK_BYTES)?, bytes))
    }

    /// Makes RAM at machine address 0, all of which the GPU can reach.
    pub fn create_host(&mut self, bytes: u64) -> DomainId {
        let host = self.create_in(0, bytes.min(BANK_BYTES));
        self.bank(host).into_iter().for_each(|bank| bank.reach.fill(1));
        host
    }

    fn create_in(&mut self, index: usize, bytes: u64) -> DomainId {
        let (owner, pages) = (self.new_id(), (bytes / PAGE) as usize);
        self.banks.resize_with(self.banks.len().max(index + 1), || None);
        self.banks[index] = Some(Bank {
            owner,
            alive: true,
            bytes: vec![0; pages * PAGE as usize],
            scattered: false,
            reach: vec![0; pages],
            maps: 0,
            grants: BTreeMap::new(),
            active: BTreeMap::new(),
        });
        self.bank_of.insert(owner, index);
        owner
    }

    /// Ends a domain. Its RAM goes once none of it is mapped.
    pub fn destroy(&mut self, domain: DomainId) {
        if let Some(index) = self.bank_of.remove(&domain) {
            self.banks[index].iter_mut().for_each(|bank| bank.alive = false);
            self.reap(index);
        }
    }

    fn reap(&mut self, index: usize) {
        self.banks[index].take_if(|bank| !bank.alive && bank.maps == 0);
    }

    /// Dead domains whose pages are still mapped.
    pub fn zombies(&self) -> usize {
        self.banks.iter().flatten().filter(|bank| !bank.alive).count()
    }

    /// Grants that are mapped.
    pub fn maps(&self) -> usize {
        self.handles.len()
    }

    /// Entries in force in all grant tables.
    pub fn grants(&self) -> usize {
        self.banks.iter().flatten().map(|bank| bank.grants.len()).sum()
    }

    fn bank(&mut self, domain: DomainId) -> Option<&mut Bank> {
        self.banks[*self.bank_of.get(&domain)?].as_mut()
    }

    /// A domain's RAM; empty if it is dead.
    pub fn ram(&mut self, domain: DomainId) -> &mut [u8] {
        self.bank(domain).map_or(&mut [], |bank| &mut bank.bytes)
    }

    /// The size of a domain's RAM.
    pub fn ram_bytes(&self, domain: DomainId) -> u64 {
        let bank = self.bank_of.get(&domain).and_then(|&index| self.banks[index].as_ref());
        bank.map_or(0, |bank| bank.bytes.len() as u64)
    }

    /// Copies words out of a domain's RAM. Words past its end are left as they are.
    pub fn read_words(&mut self, domain: DomainId, address: u64, into: &mut [u32]) {
        let (ram, _) = self.ram(domain).get(address as usize..).unwrap_or_default().as_chunks();
        into.iter_mut().zip(ram).for_each(|(word, bytes)| *word = u32::from_le_bytes(*bytes));
    }

    /// Copies words into a domain's RAM. Words past its end are dropped.
    pub fn write_words(&mut self, domain: DomainId, address: u64, words: &[u32]) {
        let ram = self.ram(domain).get_mut(address as usize..).unwrap_or_default();
        let (ram, _) = ram.as_chunks_mut();
        ram.iter_mut().zip(words).for_each(|(bytes, word)| *bytes = word.to_le_bytes());
    }

    /// The machine address of one of a living domain's pages.
    pub fn machine_address(&self, domain: DomainId, page: usize) -> u64 {
        let index = self.bank_of[&domain];
        let scattered = self.banks[index].as_ref().is_some_and(|bank| bank.scattered);
        index as u64 * BANK_BYTES + (page ^ usize::from(scattered)) as u64 * PAGE
    }

    /// Gives the GPU to a PV domain with an even number of pages, all of which it can then reach.
    pub fn assign_gpu(&mut self, domain: DomainId) {
        if let Some(bank) = self.bank(domain) {
            bank.reach.fill(1);
            bank.scattered = true;
        }
    }

    /// The domain that a machine address belongs to.
    pub fn owner(&self, address: u64) -> Option<DomainId> {
        Some(self.banks.get((address / BANK_BYTES) as usize)?.as_ref()?.owner)
    }

    /// The bytes from a bus address to the end of its page, if the IOMMU lets the GPU reach them.
    pub fn dma(&mut self, address: u64) -> Option<&mut [u8]> {
        let bank = self.banks.get_mut((address / BANK_BYTES) as usize)?.as_mut()?;
        let page = (address % BANK_BYTES / PAGE) as usize ^ usize::from(bank.scattered);
        bank.reach.get(page).filter(|&&count| count != 0)?;
        Some(&mut bank.bytes[page * PAGE as usize..][(address % PAGE) as usize..PAGE as usize])
    }

    /// Fills an entry of a domain's grant table.
    pub fn grant(&mut self, domain: DomainId, reference: u32, grant: Grant) {
        self.bank(domain).map(|bank| bank.grants.insert(reference, grant));
    }

    /// Ends a grant. False if it is mapped, and so stays.
    pub fn revoke(&mut self, domain: DomainId, reference: u32) -> bool {
        let Some(bank) = self.bank(domain) else { return true };
        let unused = !bank.active.contains_key(&reference);
        if unused {
            bank.grants.remove(&reference);
        }
        unused
    }

    /// Ends every grant of a domain that is not mapped.
    pub fn revoke_all(&mut self, domain: DomainId) {
        if let Some(Bank { grants, active, .. }) = self.bank(domain) {
            grants.retain(|reference, _| active.contains_key(reference));
        }
    }

    /// The frame that `user` may have through an entry.
    fn check(&mut self, user: DomainId, domain: DomainId, entry: u32, write: bool) -> Option<u32> {
        let bank = self.bank(domain)?;
        let grant = bank.grants.get(&entry).filter(|grant| grant.to == user)?;
        let frame = bank.active.get(&entry).map_or(grant.frame, |&(frame, _)| frame);
        ((frame as usize) < bank.reach.len() && !(write && grant.read_only)).then_some(frame)
    }

    /// Maps a grant for `user`'s GPU to read and write.
    pub fn map(&mut self, user: DomainId, domain: DomainId, reference: u32) -> Option<Mapped> {
        let frame = self.check(user, domain, reference, true)?;
        let bank = self.bank(domain)?;
        bank.active.entry(reference).or_insert((frame, 0)).1 += 1;
        bank.reach[frame as usize] += 1;
        bank.maps += 1;
        self.last_handle += 1;
        self.handles.insert(self.last_handle, (self.bank_of[&domain], reference));
        Some(Mapped { handle: self.last_handle, bus: self.machine_address(domain, frame as usize) })
    }

    /// Undoes a mapping. False if the handle names none.
    pub fn unmap(&mut self, handle: u32) -> bool {
        let Some((index, reference)) = self.handles.remove(&handle) else { return false };
        let bank = self.banks[index].as_mut().expect("a bank outlives its mappings");
        let (frame, count) = bank.active.remove(&reference).expect("a handle's entry is active");
        bank.active.extend((count > 1).then_some((reference, (frame, count - 1))));
        bank.reach[frame as usize] -= 1;
        bank.maps -= 1;
        self.reap(index);
        true
    }

    /// Undoes every mapping, as the death of the domain that made them does.
    pub fn unmap_all(&mut self) {
        while let Some((&handle, _)) = self.handles.first_key_value() {
            self.unmap(handle);
        }
    }

    /// A granted page, for `user` to copy from.
    pub fn granted(&mut self, user: DomainId, domain: DomainId, reference: u32) -> Option<&[u8]> {
        let frame = self.check(user, domain, reference, false)?;
        self.ram(domain).chunks(PAGE as usize).nth(frame as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const A3: DomainId = 100;

    #[test]
    fn only_a_writable_grant_of_a_real_frame_to_the_mapper_maps() {
        let mut xen = Xen::default();
        let guest = xen.create(2 * PAGE).unwrap();
        let good = Grant { to: A3, frame: 1, read_only: false };
        for bad in
            [Grant { to: 7, ..good }, Grant { frame: 2, ..good }, Grant { read_only: true, ..good }]
        {
            xen.grant(guest, 9, bad);
            assert_eq!(xen.map(A3, guest, 9), None);
        }
        xen.grant(guest, 9, good);
        let bus = xen.map(A3, guest, 9).unwrap().bus;
        assert!(xen.dma(bus).is_some());
        assert!(xen.dma(bus - 1).is_none());
    }

    #[test]
    fn a_mapped_page_outlives_its_grant_and_its_domain() {
        let mut xen = Xen::default();
        let guest = xen.create(PAGE).unwrap();
        xen.grant(guest, 9, Grant { to: A3, frame: 0, read_only: false });
        let mapped = xen.map(A3, guest, 9).unwrap();
        assert!(!xen.revoke(guest, 9));
        xen.destroy(guest);
        assert_eq!(xen.zombies(), 1);
        assert!(xen.unmap(mapped.handle) && !xen.unmap(mapped.handle));
        assert_eq!(xen.zombies(), 0);
        assert!(xen.dma(mapped.bus).is_none());
    }
}
