//! The runtime's services, with the domain as its own peer.

use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use gxen_stubdom::event::{self, Port};
use gxen_stubdom::grant::{self, FIRST_REFERENCE};
use gxen_stubdom::heap::Annex;
use gxen_stubdom::store::Store;
use gxen_stubdom::time::{self, MILLISECOND, SECOND};
use gxen_stubdom::{Boot, DomainId, Error, Mapping, PAGE_BYTES, SharedPages, heap};

/// Checks each service in turn, and panics at the first that is wrong.
pub fn check(boot: &mut Boot) -> Result<(), Error> {
    let own = boot.store.parse("domid")?;
    log::info!("ramdisk: {}", str::from_utf8(boot.ramdisk).unwrap_or_default().trim());
    whole_heap()?;
    annexes()?;
    watches(&mut boot.store)?;
    timer();
    many_ports(own)?;
    grants(own)
}

fn whole_heap() -> Result<(), Error> {
    heap::init_within(1 << 20)?;
    log::info!("heap: {} KiB", heap::free_bytes() / 1024);
    let count = (heap::free_bytes() - PAGE_BYTES) / 8;
    let words: Vec<usize> = core::hint::black_box((0..count).collect());
    assert!(words.into_iter().eq(0..count));
    assert_eq!(heap::used_bytes(), 0);
    Ok(())
}

/// Of its 8 MiB, the domain has given back more than 5.
fn annexes() -> Result<(), Error> {
    const BYTES: usize = 4 << 20;
    for _ in 0..3 {
        let annex = Annex::new(BYTES)?;
        assert!(Annex::new(BYTES).is_err(), "the domain has grown past its maximum");
        let before = heap::used_bytes();
        heap::allocate_from(Some(&annex));
        let words: Vec<usize> = core::hint::black_box((0..BYTES / 8).collect());
        heap::allocate_from(None);
        assert_eq!(heap::used_bytes() - before, BYTES);
        assert!(words.into_iter().eq(0..BYTES / 8));
    }
    assert_eq!(heap::used_bytes(), 0);
    Ok(())
}

fn watches(store: &mut Store) -> Result<(), Error> {
    const TOKEN: u8 = 200;
    let long = "0123456789".repeat(200);
    store.watch("data/check", TOKEN)?;
    for _ in 0..2 {
        let deadline = time::now() + 10 * SECOND;
        while !store.poll()? && !store.any_fired() && time::now() < deadline {
            event::wait(Some(deadline));
        }
        assert!(store.take_fired().eq([TOKEN]));
        store.write("data/check/long", &long)?;
    }
    assert_eq!(store.read("data/check/long")?, long);
    assert!(store.list("data/check")?.eq(["long"]));
    assert!(matches!(store.write("/tool/check", 1), Err(gxen_xenbus::Error::Refused(_))));
    Ok(store.poll().map(drop)?)
}

fn timer() {
    let deadline = time::now() + 200 * MILLISECOND;
    let sleeps = (1..100).find(|_| event::wait(Some(deadline)));
    assert!(sleeps.is_some_and(|count| count < 5), "the domain does not sleep");
    assert!(time::now() + MILLISECOND >= deadline, "the timer is early");
}

fn many_ports(own: DomainId) -> Result<(), Error> {
    let pair = |_| {
        let offered = Port::offer(own)?;
        Port::bind(own, offered.number()).map(|bound| (offered, bound))
    };
    let mut pairs = (0..200).map(pair).collect::<Result<Vec<_>, _>>()?;
    assert!(pairs.iter().all(|(_, bound)| bound.take()));

    let (receiver, sender) = pairs.pop().expect("there are pairs");
    let sleeps_out = |time: u64| event::wait(Some(time::now() + time));
    receiver.set_masked(true);
    sender.notify();
    assert!(sleeps_out(20 * MILLISECOND), "a masked port ended the sleep");
    receiver.set_masked(false);
    assert!(!sleeps_out(10 * SECOND) && receiver.take() && !receiver.take());
    assert!(receiver.is_connected());
    drop(sender);
    assert!(!receiver.is_connected());
    Ok(())
}

fn grants(own: DomainId) -> Result<(), Error> {
    const BAD: u32 = 400;
    static PAGES: SharedPages<2> = SharedPages::new();
    let share = || grant::share(&PAGES, own, FIRST_REFERENCE);
    let [first, second] = share()?;

    let mapping = Mapping::grants(own, [first, second])?;
    mapping[PAGE_BYTES / 4 + 1].store(u32::from_le_bytes(*b"gxen"), Relaxed);
    let mut copy = [0; 4];
    grant::copy_from(own, second, 4, &mut copy)?;
    assert_eq!(&copy, b"gxen");
    assert!(grant::copy_from(own, BAD, 0, &mut copy).is_err());
    assert!(share().is_err(), "pages were reused while mapped");
    drop(mapping);
    assert!(Mapping::grants(own, [first, BAD]).is_err());

    let mut batch: Vec<_> =
        [first, BAD, second].repeat(100).into_iter().map(|r| (r, None)).collect();
    grant::map_for_device(own, &mut batch, |item| item.0, |item, result| item.1 = result.ok());
    assert!(batch.iter().all(|&(reference, map)| map.is_some() == (reference != BAD)));
    grant::unmap_for_device(batch.iter().filter_map(|item| item.1))?;
    // This fails if any of the mappings above is left.
    share().map(drop)
}
