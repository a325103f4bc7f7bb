//! The domain's connection to xenstore.

use core::sync::atomic::AtomicU32;

use gxen_grant::stream::Stream;
use gxen_xenbus::{Client, Transport};

use crate::event::Port;
use crate::time;

/// Words in each of the page's two rings. The four indices follow them.
const RING_WORDS: usize = 256;
/// The key in which `xl shutdown` and `xl reboot` leave their request.
pub const SHUTDOWN_KEY: &str = "control/shutdown";

/// The xenstore client. Call its `poll` on every turn of the loop: that takes its event.
pub type Store = Client<Rings>;

/// The page and the event channel that lead to xenstored.
pub struct Rings {
    requests: Stream<'static>,
    replies: Stream<'static>,
    port: Port,
}

pub(crate) fn connect(page: &'static [AtomicU32; 1024], port: Port) -> Store {
    let stream = |ring: usize| {
        let indices = &page[2 * RING_WORDS + 2 * ring..];
        Stream::new(&page[ring * RING_WORDS..][..RING_WORDS], &indices[0], &indices[1])
    };
    Client::new(Rings { requests: stream(0), replies: stream(1), port })
}

impl Transport for Rings {
    fn send(&mut self, bytes: &[u8]) -> usize {
        let count = self.requests.write(bytes);
        if count > 0 {
            self.port.notify();
        }
        count
    }

    fn receive(&mut self, bytes: &mut [u8]) -> usize {
        self.port.take();
        let count = self.replies.read(bytes);
        // Xenstored may be waiting for room, and has it all once the ring is empty.
        if count > 0 && self.replies.unread() == 0 {
            self.port.notify();
        }
        count
    }

    fn wait(&mut self, deadline: u64) {
        self.port.wait(deadline);
    }

    fn now(&self) -> u64 {
        time::now()
    }
}

/// Whether dom0 has asked the domain to shut down. Acknowledges the request.
pub fn shutdown_requested(store: &mut Store) -> bool {
    let asked = matches!(store.read(SHUTDOWN_KEY), Ok("poweroff" | "halt" | "reboot"));
    if asked {
        let _ = store.write(SHUTDOWN_KEY, "");
    }
    asked
}
