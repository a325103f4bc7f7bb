//! Prometheus's text format, for `gxen metrics`.

use gxen_protocol::{DriverState, GpuStatus};

use super::{GuestView, Snapshot, State};

/// A metric's name after `gxen_`, its help, and its value. Names that end in `_total` are counters.
type Metric<T> = (&'static str, &'static str, fn(&T) -> Option<f64>);

const NANOSECONDS: f64 = 1e9;

#[rustfmt::skip]
const GPU_METRICS: &[Metric<GpuStatus>] = &[
    ("gpu_vram_bytes", "VRAM that guests can have.", |gpu| Some(gpu.vram_bytes as f64)),
    ("gpu_free_vram_bytes", "VRAM that no guest has.", |gpu| Some(gpu.free_vram_bytes as f64)),
    ("gpu_grant_maps", "Guest pages that the GPU can reach.", |gpu| Some(gpu.grant_maps as f64)),
    ("gpu_guests", "Guests attached.", |gpu| Some(gpu.guests.into())),
    ("gpu_max_guests", "Guests that A3 is sized for.", |gpu| Some(gpu.max_guests.into())),
    ("gpu_heap_bytes", "A3's heap in use.", |gpu| Some(gpu.heap_bytes as f64)),
    ("gpu_engine_resets_total", "Resets of the graphics engine.", |gpu| Some(gpu.engine_resets as f64)),
    ("gpu_resets_total", "Times that the GPU was initialised again.", |gpu| Some(gpu.gpu_resets as f64)),
];

#[rustfmt::skip]
const GUEST_METRICS: &[Metric<GuestView>] = &[
    ("guest_up", "1 if the guest can compute.", |guest| Some((guest.state == State::Running).into())),
    ("guest_driver_up", "1 if a driver in it has the GPU.", |guest| Some((guest.driver()? != DriverState::Absent).into())),
    ("guest_vram_bytes", "The guest's VRAM.", |guest| Some(guest.orders.vram_bytes as f64)),
    ("guest_weight", "Its scheduling weight.", |guest| Some(guest.orders.weight.into())),
    ("guest_cap_ratio", "The most of the GPU that it gets.", |guest| Some(f64::from(guest.orders.cap) / 100.0)),
    ("guest_gpu_seconds_total", "GPU time used.", |guest| Some(guest.report.gpu_time_ns as f64 / NANOSECONDS)),
    ("guest_faults_total", "Faults, hangs and refusals.", |guest| Some(guest.report.faults as f64)),
    ("guest_hangs_total", "Times that it hung the GPU.", |guest| Some(guest.report.hangs as f64)),
    ("guest_held_seconds", "How much longer it is held back.", |guest| Some(guest.report.held_ns as f64 / NANOSECONDS)),
    ("guest_channels", "Channels bound.", |guest| Some(guest.report.channels.into())),
    ("guest_pinned_pages", "Pages of its RAM that the GPU can reach.", |guest| Some(guest.report.pinned_pages.into())),
    ("guest_shadow_bytes", "VRAM of A3's that it uses.", |guest| Some(guest.report.shadow_bytes as f64)),
    ("guest_requests_total", "Ring requests handled.", |guest| Some(guest.report.requests as f64)),
    ("guest_dropped_logs_total", "Log lines dropped.", |guest| Some(guest.report.dropped_logs as f64)),
    ("guest_traps_total", "Accesses that trapped.", |guest| Some(guest.device?.traps as f64)),
    ("guest_ring_trips_total", "Traps that waited for A3.", |guest| Some(guest.device?.ring_trips as f64)),
];

/// Every metric that has a value.
pub fn render(snapshot: &Snapshot) -> String {
    let gpus = || snapshot.gpus.iter().map(|gpu| (format!("gpu={}", quote(&gpu.address)), gpu));
    let up = gpus().map(|(labels, gpu)| (labels, (gpu.state() == "ready").into()));
    let mut text = family("gpu_up", "1 if A3 answers and has its GPU.", up);
    for (name, help, value) in GPU_METRICS {
        let samples =
            gpus().filter_map(|(labels, gpu)| Some((labels, value(gpu.status.as_ref().ok()?)?)));
        text += &family(name, help, samples);
    }
    let labels =
        |guest: &GuestView| format!("gpu={},guest={}", quote(&guest.gpu), quote(&guest.name));
    for (name, help, value) in GUEST_METRICS {
        let samples =
            snapshot.guests.iter().filter_map(|guest| Some((labels(guest), value(guest)?)));
        text += &family(name, help, samples);
    }
    text
}

fn family(name: &str, help: &str, samples: impl Iterator<Item = (String, f64)>) -> String {
    let samples: String =
        samples.map(|(labels, value)| format!("gxen_{name}{{{labels}}} {value}\n")).collect();
    if samples.is_empty() {
        return samples;
    }
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    format!("# HELP gxen_{name} {help}\n# TYPE gxen_{name} {kind}\n{samples}")
}

/// The format has no escape for most control characters, so they are spelled out first.
fn quote(value: &str) -> String {
    format!("\"{}\"", crate::text::printable(value).replace('\\', "\\\\").replace('"', "\\\""))
}

#[cfg(test)]
mod tests {
    use gxen_protocol::GuestOrders;

    use super::*;

    #[test]
    fn a_name_cannot_break_out_of_its_label() {
        let mut guest = GuestView::new("é\"} 1\n\\".into(), "g".into(), GuestOrders::default());
        guest.report.gpu_time_ns = 1_500_000_000;
        let text = render(&Snapshot { guests: vec![guest], ..Snapshot::default() });
        let sample = r#"gxen_guest_gpu_seconds_total{gpu="g",guest="é\"} 1\\n\\"} 1.5"#;
        assert!(text.lines().any(|line| line == sample), "{text}");
        assert!(text.contains("# TYPE gxen_guest_gpu_seconds_total counter\n"));
        assert!(!text.contains("traps"), "a figure that nobody reported is left out");
    }
}
