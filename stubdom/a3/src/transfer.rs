//! Passes a suspended guest's state to and from dom0, a piece in each turn.
//!
//! Invariant: the state can set any register of the GPU, so it is taken only from a key that
//! dom0 alone can write.

use gxen_protocol::keys;
use gxen_protocol::transfer::{Answer, Order, PIECE_BYTES, Piece};
use gxen_stubdom::store::Store;

use crate::A3;

/// Carries out dom0's order, unless that is the `last` one again: a watch may fire twice.
pub fn follow(A3 { mediator, xen, .. }: &mut A3, store: &mut Store, last: &mut Option<u64>) {
    let buffer = &mut [0; PIECE_BYTES];
    let Ok(text) = store.read(keys::TRANSFER) else { return };
    let Some(Order { serial, model, offset, piece }) = Order::parse(text, buffer) else {
        return log::warn!("cannot make sense of {}", keys::TRANSFER);
    };
    if last.replace(serial) == Some(serial) {
        return;
    }
    let count = match piece {
        Some(piece) => mediator.import(xen, model, offset, piece.bytes()).map(|()| 0),
        None => mediator.export(xen, model, offset, buffer),
    };
    let result = count.map(|count| Piece::first(buffer.get(..count).unwrap_or_default()));
    if let Err(error) = store.write(keys::TRANSFERRED, Answer { serial, result }) {
        log::warn!("cannot answer {}: {error}", keys::TRANSFER);
    }
}
