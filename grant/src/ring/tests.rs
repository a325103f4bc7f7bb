use super::*;

fn pages() -> Vec<AtomicU32> {
    (0..LINK_WORDS).map(|_| AtomicU32::new(0)).collect()
}

#[test]
fn both_rings_fill_without_touching_each_other() {
    let memory = pages();
    let (mut front, mut back) = (Link::frontend(&memory[..]), Link::backend(&memory[..]));
    (0..128).for_each(|n| front.tx.push([n, 1, 2, !n]).unwrap());
    (0..512).for_each(|n| back.tx.push([!n, 3, 4, n]).unwrap());
    assert_eq!(front.tx.push([0; 4]), Err(PushError::Full));
    assert_eq!(back.tx.push([0; 4]), Err(PushError::Full));
    (0..128).for_each(|n| assert_eq!(back.rx.pop(), Ok(Some([n, 1, 2, !n]))));
    (0..512).for_each(|n| assert_eq!(front.rx.pop(), Ok(Some([!n, 3, 4, n]))));
    assert_eq!((back.rx.pop(), front.rx.pop()), (Ok(None), Ok(None)));
}

#[test]
fn a_message_is_unconsumed_until_published() {
    let memory = pages();
    let (mut front, mut back) = (Link::frontend(&memory[..]), Link::backend(&memory[..]));
    back.tx.push([7; 4]).unwrap();
    assert_eq!(front.rx.read(), Ok(Some([7; 4])));
    assert_eq!(back.tx.unconsumed(), Ok(1));
    assert!(front.rx.publish());
    assert!(!front.rx.publish());
    assert_eq!(back.tx.unconsumed(), Ok(0));
}

#[test]
fn indices_wrap() {
    let (memory, start) = (pages(), u32::MAX - 2);
    let (mut front, mut back) = (Link::frontend(&memory[..]), Link::backend(&memory[..]));
    (front.tx.produced, back.rx.read, back.rx.published) = (start, start, start);
    memory[Layout::REQUESTS.consumed].store(start, Ordering::Relaxed);
    (0..8).for_each(|n| front.tx.push([n; 4]).unwrap());
    (0..8).for_each(|n| assert_eq!(back.rx.pop(), Ok(Some([n; 4]))));
}

#[test]
fn impossible_indices_are_errors() {
    let memory = pages();
    let mut back = Link::backend(&memory[..]);
    for theirs in [129, 1 << 31, u32::MAX] {
        memory[Layout::REQUESTS.produced].store(theirs, Ordering::Relaxed);
        assert_eq!(back.rx.pop(), Err(BadIndex { theirs, ours: 0 }));
    }
    memory[Layout::EVENTS.consumed].store(1, Ordering::Relaxed);
    assert_eq!(back.tx.push([0; 4]), Err(PushError::BadIndex(BadIndex { theirs: 1, ours: 0 })));
}

#[test]
fn only_a_consumer_that_had_caught_up_is_notified() {
    let memory = pages();
    let (mut front, mut back) = (Link::frontend(&memory[..]), Link::backend(&memory[..]));
    let mut send = || {
        front.tx.push([0; 4]).unwrap();
        front.tx.must_notify()
    };
    assert_eq!([send(), send()], [true, false]);
    while back.rx.pop().unwrap().is_some() {}
    assert!(send());
}
