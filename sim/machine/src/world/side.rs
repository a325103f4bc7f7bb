//! Whose code this thread is running, so that an allocator can count A3's heap apart from the rest.

use std::cell::Cell;

thread_local! {
    static IN_A3: Cell<bool> = const { Cell::new(false) };
}

/// Whether this thread is in the mediator's own code. It does not allocate.
pub fn in_a3() -> bool {
    IN_A3.get()
}

/// Sets the side until it is dropped.
pub(crate) struct Side {
    previous: bool,
}

impl Side {
    pub fn a3() -> Self {
        Self { previous: IN_A3.replace(true) }
    }

    pub fn machine() -> Self {
        Self { previous: IN_A3.replace(false) }
    }
}

impl Drop for Side {
    fn drop(&mut self) {
        IN_A3.set(self.previous);
    }
}

/// Calls the mediator.
pub(crate) fn as_a3<T>(call: impl FnOnce() -> T) -> T {
    let _side = Side::a3();
    call()
}
