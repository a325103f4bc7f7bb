//! The machine around the GPU: the wall clock, the VMM's RAM and its MSI.

use std::fmt;
use std::fs::File;
use std::io::{self, LineWriter, Write};
use std::time::{Duration, Instant};

use gxen_model::{Access, Bus, Refused, Target, Unit};

use crate::ram::Ram;

/// No more than this many reports are printed in each period.
const REPORTS_PER_PERIOD: u64 = 50;
const REPORT_PERIOD: Duration = Duration::from_secs(5);

pub struct Host {
    pub ram: Ram,
    start: Instant,
    /// The eventfd that raises the MSI.
    msi: Option<File>,
    /// An MSI came between the guest's enabling it and the VMM's sending the eventfd.
    msi_owed: bool,
    trace: Option<LineWriter<File>>,
    period_start: Instant,
    period_reports: u64,
}

impl Host {
    pub fn new(trace: Option<File>) -> Self {
        let start = Instant::now();
        Self {
            ram: Ram::default(),
            start,
            msi: None,
            msi_owed: false,
            trace: trace.map(LineWriter::new),
            period_start: start,
            period_reports: 0,
        }
    }

    pub fn traces(&self) -> bool {
        self.trace.is_some()
    }

    pub fn set_msi(&mut self, eventfd: Option<File>) {
        self.msi = eventfd;
        if std::mem::take(&mut self.msi_owed) {
            self.interrupt();
        }
    }

    fn seconds(&self) -> f64 {
        self.start.elapsed().as_secs_f64()
    }

    fn trace(&mut self, what: fmt::Arguments<'_>) {
        let seconds = self.seconds();
        if let Some(trace) = &mut self.trace
            && let Err(why) = writeln!(trace, "{seconds:.6} {what}")
        {
            self.trace = None;
            self.log(format_args!("the trace ends here: {why}"));
        }
    }

    fn log(&self, what: fmt::Arguments<'_>) {
        // A closed standard error is no reason to stop the GPU.
        _ = writeln!(io::stderr(), "gxen-gpu: {:.3} {what}", self.seconds());
    }
}

impl Bus for Host {
    fn now(&self) -> u64 {
        self.start.elapsed().as_nanos() as u64
    }

    fn dma_read(&mut self, address: u64, data: &mut [u8]) -> Result<(), Refused> {
        self.ram.read(address, data)
    }

    fn dma_write(&mut self, address: u64, data: &[u8]) -> Result<(), Refused> {
        self.ram.write(address, data)
    }

    fn interrupt(&mut self) {
        self.trace(format_args!("MSI"));
        let sent = self.msi.as_mut().is_some_and(|msi| msi.write_all(&1u64.to_ne_bytes()).is_ok());
        self.msi_owed = !sent;
    }

    fn observe(&mut self, access: &Access) {
        if let Target::Register { offset, value } = access.target {
            let direction = if access.write { 'W' } else { 'R' };
            let source = if access.origin.unit == Unit::MmioList { " (mmio list)" } else { "" };
            self.trace(format_args!("{direction} {offset:06x} {value:08x}{source}"));
        }
    }

    fn report(&mut self, what: fmt::Arguments<'_>) {
        if self.period_start.elapsed() > REPORT_PERIOD {
            if let dropped @ 1.. = self.period_reports.saturating_sub(REPORTS_PER_PERIOD) {
                self.log(format_args!("{dropped} reports were dropped"));
            }
            (self.period_start, self.period_reports) = (Instant::now(), 0);
        }
        self.period_reports += 1;
        if self.period_reports <= REPORTS_PER_PERIOD {
            self.log(what);
            self.trace(what);
        }
    }
}
