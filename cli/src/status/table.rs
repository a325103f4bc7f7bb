//! The tables of `gxen list` and `gxen show`.

use gxen_protocol::DriverState;
use unicode_width::UnicodeWidthStr;

use super::{Event, GpuView, GuestView, Snapshot};
use crate::config::units::{show_pages, show_size, show_timeout};
use crate::text::printable;

/// The list shows events of the last hour; its JSON has all that are kept.
const RECENT_SECONDS: u64 = 3600;

/// Nanoseconds, for people.
pub fn seconds(nanoseconds: u64) -> String {
    format!("{:.2} s", nanoseconds as f64 / 1e9)
}

/// Rows in aligned columns. A heading that starts with `>` puts its column to the right.
pub fn columns<const N: usize>(
    headings: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    let mut lines = vec![headings.map(|heading| heading.trim_start_matches('>').to_owned())];
    lines.extend(rows.map(|row| row.map(|cell| printable(&cell))));
    let widths: [usize; N] = std::array::from_fn(|column| {
        lines.iter().map(|line| line[column].width()).max().unwrap_or(0)
    });
    let mut table = String::new();
    for line in &lines {
        for ((cell, width), heading) in line.iter().zip(widths).zip(headings) {
            let gap = " ".repeat(width - cell.width());
            table += &if heading.starts_with('>') {
                format!("{gap}{cell}  ")
            } else {
                format!("{cell}{gap}  ")
            };
        }
        table.truncate(table.trim_end_matches(' ').len());
        table.push('\n');
    }
    table
}

/// One name and value on each line.
pub fn pairs(rows: &[(&str, String)]) -> String {
    let width = rows.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    rows.iter().map(|(name, value)| format!("{name:<width$}  {}\n", printable(value))).collect()
}

/// The whole host at the time `now`, in seconds since 1970.
pub fn list(snapshot: &Snapshot, now: u64) -> String {
    let gpus = ["GPU", "A3", "STATE", "POLICY", ">GUESTS", ">FREE VRAM", ">GRANT MAPS"];
    let guests = [
        "NAME",
        ">ID",
        "STATE",
        "GPU",
        ">VRAM",
        ">WEIGHT",
        ">CAP",
        "APERTURE",
        ">GPU TIME",
        ">FAULTS",
        "NOTE",
    ];
    let mut tables = vec![
        columns(gpus, snapshot.gpus.iter().map(gpu_row)),
        columns(guests, snapshot.guests.iter().map(guest_row)),
    ];
    let age = |event: &Event| now.saturating_sub(event.time);
    let mut recent = snapshot.events.iter().filter(|event| age(event) < RECENT_SECONDS).peekable();
    if recent.peek().is_some() {
        let row = |event: &Event| {
            [format!("{} s", age(event)), event.subject.clone(), event.message.clone()]
        };
        tables.push(columns([">AGO", "SUBJECT", "EVENT"], recent.map(row)));
    }
    tables.join("\n")
}

fn gpu_row(gpu: &GpuView) -> [String; 7] {
    let [policy, guests, free, maps] = match &gpu.status {
        Ok(status) => [
            status.policy.to_string(),
            format!("{} of {}", status.guests, status.max_guests),
            show_size(status.free_vram_bytes),
            status.grant_maps.to_string(),
        ],
        Err(_) => ["-"; 4].map(String::from),
    };
    [gpu.address.clone(), gpu.name.clone(), gpu.state().into(), policy, guests, free, maps]
}

fn guest_row(guest: &GuestView) -> [String; 11] {
    [
        guest.name.clone(),
        guest.orders.guest.to_string(),
        guest.state.word().into(),
        guest.gpu.clone(),
        show_size(guest.orders.vram_bytes),
        guest.orders.weight.to_string(),
        format!("{}%", guest.orders.cap),
        guest.aperture().into(),
        seconds(guest.report.gpu_time_ns),
        guest.report.faults.to_string(),
        guest.remark().unwrap_or_default(),
    ]
}

/// All that is known of one guest.
pub fn show(guest: &GuestView) -> String {
    fn or_dash(value: Option<impl ToString>) -> String {
        value.map_or("-".into(), |value| value.to_string())
    }
    let GuestView { orders, report, device, .. } = guest;
    let why = guest.why.as_ref().map(|why| format!(" ({why})")).unwrap_or_default();
    let driver = guest.driver().map(|driver| match driver {
        DriverState::Absent => format!("{driver} (no driver has the GPU)"),
        _ => driver.to_string(),
    });
    pairs(&[
        ("name", guest.name.clone()),
        ("domain", orders.guest.to_string()),
        ("device model", or_dash(guest.model)),
        ("gpu", guest.gpu.clone()),
        ("state", format!("{}{why}", guest.state.word())),
        ("driver", or_dash(driver)),
        ("vram", show_size(orders.vram_bytes)),
        ("weight", orders.weight.to_string()),
        ("cap", format!("{}%", orders.cap)),
        ("timeout", show_timeout(orders.timeout_ms)),
        ("aperture", guest.aperture().into()),
        ("mapped ram", show_pages(guest.mapped_pages())),
        ("pci slot", format!("{:#x}", orders.pci_slot)),
        ("gpu time", seconds(report.gpu_time_ns)),
        ("channels", report.channels.to_string()),
        ("pinned pages", report.pinned_pages.to_string()),
        ("shadow vram", format!("{} KiB", report.shadow_bytes / 1024)),
        ("faults", report.faults.to_string()),
        ("last fault", or_dash(report.reason)),
        ("first cause", or_dash(guest.cause())),
        ("what to do", or_dash(guest.advice())),
        ("hangs", report.hangs.to_string()),
        ("traps", or_dash(device.map(|device| device.traps))),
        ("ring trips", or_dash(device.map(|device| device.ring_trips))),
        ("aperture traps", or_dash(device.map(|device| device.aperture_traps))),
        ("ring requests", report.requests.to_string()),
        ("dropped logs", report.dropped_logs.to_string()),
    ])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_whatever_the_names_hold() {
        let rows = [["日本", "1"], ["é\x1b", "100"]].map(|row| row.map(String::from));
        let table = columns(["NAME", ">N"], rows.into_iter());
        assert_eq!(table, "NAME       N\n日本       1\né\\u{1b}  100\n");
    }
}
