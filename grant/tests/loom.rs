//! The ring under every interleaving and reordering that the memory model allows.

use std::sync::Arc;

use gxen_grant::atomic::{AtomicU32, Ordering};
use gxen_grant::ring::{Consumer, Layout, Producer};
use loom::thread;

type Memory = Arc<[AtomicU32]>;

fn ring(capacity: u32) -> (Producer<Memory>, Consumer<Memory>) {
    let layout = Layout::new(0, 1, 2, capacity);
    let memory: Memory = (0..layout.words()).map(|_| AtomicU32::new(0)).collect();
    (Producer::new(memory.clone(), layout), Consumer::new(memory, layout))
}

#[test]
fn a_reused_slot_never_tears_a_message() {
    loom::model(|| {
        let (mut tx, mut rx) = ring(1);
        let producer = thread::spawn(move || {
            tx.push([1; 4]).unwrap();
            1 + u32::from(tx.push([2; 4]).is_ok())
        });
        let mut seen: Vec<_> = (0..2).filter_map(|_| rx.pop().unwrap()).collect();
        let sent = producer.join().unwrap();
        seen.extend(rx.pop().unwrap());
        assert_eq!(seen, (1..=sent).map(|n| [n; 4]).collect::<Vec<_>>());
    });
}

#[test]
fn work_done_before_publishing_is_visible_once_consumed() {
    loom::model(|| {
        let (mut tx, mut rx) = ring(1);
        let grant = Arc::new(AtomicU32::new(0));
        let entry = grant.clone();
        tx.push([9; 4]).unwrap();
        let consumer = thread::spawn(move || {
            entry.store(rx.read().unwrap().unwrap()[0], Ordering::Relaxed);
            rx.publish();
        });
        if tx.unconsumed() == Ok(0) {
            assert_eq!(grant.load(Ordering::Relaxed), 9);
        }
        consumer.join().unwrap();
    });
}

#[test]
fn no_wakeup_is_lost() {
    loom::model(|| {
        let (mut tx, mut rx) = ring(2);
        tx.push([1; 4]).unwrap();
        assert!(tx.must_notify());
        let producer = thread::spawn(move || {
            tx.push([2; 4]).unwrap();
            tx.must_notify()
        });
        let found = std::iter::from_fn(|| rx.pop().unwrap()).count();
        let notified = producer.join().unwrap();
        assert!(found == 2 || notified, "the consumer sleeps on an unread message");
    });
}
