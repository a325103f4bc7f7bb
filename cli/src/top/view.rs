//! Draws the screen of `gxen top`.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Block, BorderType, Padding, Paragraph, Row, Table};

use super::history::History;
use crate::config::units::{MIB, show_size};
use crate::status::{GpuView, GuestView, State};
use crate::text::printable;

const COLOURS: [Color; 6] =
    [Color::Green, Color::Cyan, Color::Yellow, Color::Magenta, Color::Blue, Color::Red];
const LEVELS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
/// Two bars and a border.
const GPU_HEIGHT: u16 = 4;
const MAX_NOTES: usize = 4;
const NAME_WIDTHS: (usize, usize) = (4, 20);
/// The columns after the name, each with its width; all but the first are to the right.
const COLUMNS: [(&str, u16); 8] = [
    ("STATE", 10),
    ("SHARE", 6),
    ("WEIGHT", 6),
    ("CAP", 4),
    ("VRAM", 8),
    ("CHAN", 4),
    ("TRAPS/S", 7),
    ("FAULTS", 6),
];

/// Draws everything, and holds `first_row` to the rows that there are.
pub fn draw(frame: &mut Frame<'_>, history: &History, first_row: &mut usize) {
    let snapshot = &history.latest;
    let notes = notes(history);
    let [gpus, guests, footer] = Layout::vertical([
        Constraint::Length(GPU_HEIGHT * snapshot.gpus.len() as u16),
        Constraint::Fill(1),
        Constraint::Length(notes.len() as u16),
    ])
    .areas(frame.area());
    let areas = Layout::vertical(vec![GPU_HEIGHT; snapshot.gpus.len()]).split(gpus);
    for (gpu, &area) in snapshot.gpus.iter().zip(areas.iter()) {
        draw_gpu(frame, area, history, gpu);
    }
    draw_guests(frame, guests, history, first_row);
    frame.render_widget(Paragraph::new(notes), footer);
}

fn panel(title: String) -> Block<'static> {
    let block = Block::bordered().border_type(BorderType::Rounded).padding(Padding::horizontal(1));
    block.title(format!(" {title} ").bold())
}

fn coloured_guests(history: &History) -> impl Iterator<Item = (&GuestView, Color)> {
    history.latest.guests.iter().zip(COLOURS.into_iter().cycle())
}

fn draw_gpu(frame: &mut Frame<'_>, area: Rect, history: &History, gpu: &GpuView) {
    let block = panel(format!("GPU {}: {}", gpu.address, printable(gpu.state())));
    let Ok(status) = &gpu.status else { return frame.render_widget(block, area) };
    let summary = format!(
        " {} policy, {} of {} guests, {} grant maps ",
        status.policy, status.guests, status.max_guests, status.grant_maps
    );
    let block = block.title(Line::from(summary).right_aligned());
    let own = || coloured_guests(history).filter(|(guest, _)| guest.gpu == gpu.address);
    let time: Vec<_> =
        own().map(|(guest, colour)| (history.share(guest).unwrap_or(0.0), colour)).collect();
    let of_vram =
        |guest: &GuestView| guest.report.vram_bytes as f64 / status.vram_bytes.max(1) as f64;
    let vram: Vec<_> = own().map(|(guest, colour)| (of_vram(guest), colour)).collect();
    let busy = time.iter().fold(0.0, |sum, (share, _)| sum + share).min(1.0);
    let used_mib = status.vram_bytes.saturating_sub(status.free_vram_bytes) / MIB;
    let width = block.inner(area).width;
    let bars = vec![
        bar("time", &time, &format!("{:.0}% busy", busy * 100.0), width),
        bar("VRAM", &vram, &format!("{used_mib} of {}", show_size(status.vram_bytes)), width),
    ];
    frame.render_widget(Paragraph::new(bars).block(block), area);
}

/// A bar in which each guest has a stretch of its own colour.
fn bar(label: &str, parts: &[(f64, Color)], figure: &str, width: u16) -> Line<'static> {
    let (label, figure) = (Span::from(format!("{label} ")), Span::from(format!("{figure:>17}")));
    let cells = usize::from(width).saturating_sub(label.width() + figure.width());
    let (mut spans, mut total, mut filled) = (vec![label], 0.0, 0);
    for &(part, colour) in parts {
        total += part;
        let end = ((total * cells as f64).round() as usize).min(cells);
        spans.push("▇".repeat(end - filled).fg(colour));
        filled = end;
    }
    spans.extend(["·".repeat(cells - filled).dark_gray(), figure]);
    spans.into()
}

fn draw_guests(frame: &mut Frame<'_>, area: Rect, history: &History, first_row: &mut usize) {
    let guests = &history.latest.guests;
    let block =
        panel("Guests".into()).title_bottom(Line::from(" ↑↓ scroll  q quit ").right_aligned());
    let visible = usize::from(block.inner(area).height.saturating_sub(1));
    *first_row = guests.len().saturating_sub(visible).min(*first_row);

    let longest = guests.iter().map(|guest| Span::from(printable(&guest.name)).width()).max();
    let name_width = longest.unwrap_or(0).clamp(NAME_WIDTHS.0, NAME_WIDTHS.1) as u16;
    let fixed = [name_width].into_iter().chain(COLUMNS.map(|(_, width)| width));
    let widths = fixed.map(Constraint::Length).chain([Constraint::Fill(1)]);
    let header = row(
        "NAME".into(),
        COLUMNS.map(|(heading, _)| heading.into()),
        "SHARE, NEWEST FIRST".into(),
    );
    let rows = coloured_guests(history)
        .skip(*first_row)
        .map(|(guest, colour)| guest_row(history, guest, colour));
    frame.render_widget(Table::new(rows, widths).header(header.bold()).block(block), area);
}

fn row<'a>(name: Span<'a>, [state, figures @ ..]: [Span<'a>; 8], trend: Span<'a>) -> Row<'a> {
    let figures = figures.map(Span::into_right_aligned_line);
    Row::new(
        [name.into(), state.into()]
            .into_iter()
            .chain(figures)
            .chain([Line::from(vec![" ".into(), trend])]),
    )
}

fn guest_row(history: &History, guest: &GuestView, colour: Color) -> Row<'static> {
    let GuestView { orders, report, .. } = guest;
    let rates = history.rates(guest);
    let level = |share: &f64| LEVELS[(share * (LEVELS.len() - 1) as f64).ceil() as usize];
    let trend: String = rates.iter().flat_map(|rates| &rates.shares).map(level).collect();
    let alarm = |text: String, wrong| if wrong { text.red() } else { text.into() };
    let cells = [
        alarm(guest.state.word().into(), matches!(guest.state, State::Held | State::Lost)),
        history.share(guest).map_or("-".into(), |share| format!("{:.1}%", share * 100.0)).bold(),
        orders.weight.to_string().into(),
        format!("{}%", orders.cap).into(),
        show_size(orders.vram_bytes).into(),
        report.channels.to_string().into(),
        rates
            .and_then(|rates| rates.traps_per_second)
            .map_or("-".into(), |rate| format!("{rate:.0}"))
            .into(),
        alarm(report.faults.to_string(), report.faults > 0),
    ];
    row(printable(&guest.name).fg(colour), cells, trend.fg(colour))
}

fn notes(history: &History) -> Vec<Line<'static>> {
    let snapshot = &history.latest;
    let no_gpu =
        snapshot.gpus.is_empty().then(|| "no A3 is running; `gxen up` starts it".to_owned());
    let remarks = snapshot
        .guests
        .iter()
        .filter_map(|guest| Some(format!("{}: {}", guest.name, guest.remark()?)));
    let notes = no_gpu.into_iter().chain(remarks).take(MAX_NOTES);
    notes.map(|note| format!(" {}", printable(&note)).yellow().into()).collect()
}

#[cfg(test)]
mod tests {
    use ratatui::Terminal;
    use ratatui::backend::TestBackend;

    use super::*;
    use crate::top::history::tests::snapshot;

    fn screen(width: u16, height: u16) -> String {
        let mut history = History::default();
        history.add(snapshot(10, 1000, 50));
        history.add(snapshot(12, 1500, 250));
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        terminal.draw(|frame| draw(frame, &history, &mut 9)).unwrap();
        terminal.backend().to_string()
    }

    #[test]
    fn every_figure_fits_80_columns_and_a_name_stays_text() {
        let screen = screen(80, 24);
        let row = screen.lines().find(|line| line.contains("running")).unwrap();
        let words: Vec<_> = row.split_whitespace().skip(1).take(11).collect();
        assert_eq!(
            words,
            ["é\\u{1b}[2J", "running", "25.0%", "1", "100%", "512", "MiB", "0", "100", "0", "▂"]
        );
        assert!(screen.contains("25% busy"));
    }

    #[test]
    fn any_size_of_terminal_is_filled_exactly() {
        for (width, height) in [(1, 1), (10, 3), (24, 8), (500, 100)] {
            assert_eq!(screen(width, height).lines().count(), usize::from(height));
        }
    }
}
