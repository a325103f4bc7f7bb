//! The guests that `gxen top --demo` watches: real A3 code on the model, in this process.

use gxen_machine::{Config, Fleet, GuestConfig, MIB, MILLISECOND};
use gxen_protocol::GuestOrders;

use crate::error::{Error, Result};
use crate::status::{GpuView, GuestView, Snapshot};

/// Each guest's name, weight, cap, VRAM in MiB, and the side of its matrices.
const GUESTS: [(&str, u32, u32, u64, u32); 4] = [
    ("render", 4, 100, 2048, 32),
    ("physics", 2, 100, 1024, 48),
    ("batch", 1, 100, 512, 32),
    ("student", 4, 10, 256, 32),
];
/// Virtual time between snapshots: many of the scheduler's turns, and little real time.
const STEP_NS: u64 = 200 * MILLISECOND;
const ADDRESS: &str = "model";

/// A simulated host whose guests compute without end.
pub struct Demo(Fleet);

fn failed(error: gxen_machine::Error) -> Error {
    Error::failed(format!("the demo failed: {error}"), "this is a bug in Gxen; please report it")
}

impl Demo {
    /// Boots the guests.
    pub fn start() -> Result<Self> {
        let config = Config { watch: false, ..Config::default() };
        let mut fleet = Fleet::new(config, GUESTS.len() as u32).map_err(failed)?;
        for (_, weight, cap, mib, side) in GUESTS {
            let orders =
                GuestOrders { weight, cap, vram_bytes: mib * MIB, ..GuestOrders::default() };
            fleet.add(GuestConfig { orders, ..GuestConfig::default() }, side).map_err(failed)?;
        }
        Ok(Self(fleet))
    }

    /// Lets them compute for a while, and then asks A3 and their device models for figures.
    pub fn advance(&mut self) -> Result<Snapshot> {
        self.0.run_for(STEP_NS).map_err(failed)?;
        let Fleet { machine, members } = &self.0;
        let status = machine.status().ok_or("not running".into());
        let gpu = GpuView {
            address: ADDRESS.into(),
            name: "gxen-a3".into(),
            domid: 1,
            options: Default::default(),
            status,
        };
        let guests = members.iter().zip(GUESTS).filter_map(|(member, (name, ..))| {
            let mut view = GuestView::new(name.into(), ADDRESS.into(), member.guest.orders()?);
            (view.report, view.device) = (member.guest.state()?, member.guest.device_status());
            view.note_hold();
            Some(view)
        });
        Ok(Snapshot { gpus: vec![gpu], guests: guests.collect(), events: Vec::new() })
    }
}
