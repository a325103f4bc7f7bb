//! What the GPUs and guests are doing at one moment, and its forms: tables, JSON and metrics.

pub mod json;
pub mod metrics;
pub mod table;

use gxen_protocol::{DeviceStatus, GpuStatus, GuestOrders, GuestState, Options};

use crate::xen::DomId;

/// Everything that `gxen` shows.
#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    /// The GPUs that have an A3.
    pub gpus: Vec<GpuView>,
    /// The guests that have a virtual GPU.
    pub guests: Vec<GuestView>,
    /// What has happened lately without the operator's asking, oldest first.
    pub events: Vec<Event>,
}

impl Snapshot {
    /// One figure, added up over the GPUs that answer.
    pub fn total(&self, figure: impl Fn(&GpuStatus) -> u64) -> u64 {
        self.gpus.iter().filter_map(|gpu| gpu.status.as_ref().ok()).map(figure).sum()
    }
}

/// One GPU and its A3.
#[derive(Clone, Debug)]
pub struct GpuView {
    /// Its PCI address.
    pub address: String,
    /// The name of A3's domain.
    pub name: String,
    /// Its number.
    pub domid: DomId,
    /// What A3 was started with.
    pub options: Options,
    /// A3's figures, or why there are none.
    pub status: Result<GpuStatus, String>,
}

impl GpuView {
    /// `ready`, or what is wrong.
    pub fn state(&self) -> &str {
        match &self.status {
            Ok(status) if status.lost => "lost",
            Ok(_) => "ready",
            Err(why) => why,
        }
    }
}

/// What a guest's virtual GPU is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// `gxen create` or `gxen restore` is at work on it.
    Starting,
    /// It can compute.
    Running,
    /// Its domain is paused.
    Paused,
    /// A3 holds its work back for having hung the GPU.
    Held,
    /// Its device model is joining a new A3.
    Connecting,
    /// It has no GPU for now.
    Lost,
    /// It is being started again, or waits for A3 to be.
    Rebooting,
    /// `gxen save` is at work on it.
    Saving,
    /// Its domain has stopped.
    Stopped,
}

impl State {
    /// The word for it in every form.
    pub fn word(self) -> &'static str {
        match self {
            Self::Starting => "starting",
            Self::Running => "running",
            Self::Paused => "paused",
            Self::Held => "held",
            Self::Connecting => "connecting",
            Self::Lost => "lost",
            Self::Rebooting => "rebooting",
            Self::Saving => "saving",
            Self::Stopped => "stopped",
        }
    }
}

/// One guest's virtual GPU.
#[derive(Clone, Debug)]
pub struct GuestView {
    /// Its domain's name.
    pub name: String,
    /// The address of its GPU.
    pub gpu: String,
    /// Its device model's domain.
    pub model: Option<DomId>,
    /// What it is doing.
    pub state: State,
    /// Why, where the state needs a reason.
    pub why: Option<String>,
    /// What dom0 ordered.
    pub orders: GuestOrders,
    /// What A3 reports.
    pub report: GuestState,
    /// What its device model reports, if it was asked and answered.
    pub device: Option<DeviceStatus>,
}

impl GuestView {
    /// A running guest about which nothing is reported yet.
    pub fn new(name: String, gpu: String, orders: GuestOrders) -> Self {
        let report = GuestState::default();
        Self {
            name,
            gpu,
            model: None,
            state: State::Running,
            why: None,
            orders,
            report,
            device: None,
        }
    }

    /// Gives it a state that needs a reason.
    pub fn set_state(&mut self, state: State, why: &str) {
        (self.state, self.why) = (state, Some(why.into()));
    }

    /// Marks it as held, if A3's report says so.
    pub fn note_hold(&mut self) {
        let GuestState { held_ns, hangs, .. } = self.report;
        if held_ns > 0 {
            let times = if hangs == 1 { "once".into() } else { format!("{hangs} times") };
            let why =
                format!("hung the GPU {times}; held back for {} more", table::seconds(held_ns));
            self.set_state(State::Held, &why);
        }
    }

    /// How it reaches its BARs, whatever it asked for.
    pub fn aperture(&self) -> &'static str {
        if self.orders.slot.is_some() { "map" } else { "trap" }
    }

    /// The one thing about it that the operator should know, if there is one.
    pub fn remark(&self) -> Option<String> {
        self.why
            .clone()
            .or_else(|| self.report.reason.map(|reason| format!("last fault: {reason}")))
    }
}

/// Something that happened to a guest or a GPU.
#[derive(Clone, Debug)]
pub struct Event {
    /// When, in seconds since 1970.
    pub time: u64,
    /// The guest's name or the GPU's address.
    pub subject: String,
    /// What happened.
    pub message: String,
}
