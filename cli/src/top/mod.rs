//! `gxen top`: a live view of how the guests share the GPU.
//!
//! One thread takes snapshots and one reads keys, so a slow A3 never delays a key press.

mod demo;
mod history;
mod view;

use std::io::{self, IsTerminal};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::Duration;

use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};

use crate::control::{Depth, Host};
use crate::error::{Error, Kind, Result};
use crate::status::Snapshot;
use demo::Demo;
use history::History;

/// Arguments of `gxen top`.
#[derive(clap::Args)]
pub struct Args {
    /// Seconds between updates
    #[arg(long, short, value_name = "SECONDS", default_value = "1", value_parser = interval)]
    interval: Duration,
    /// Watch four simulated guests; needs no Xen
    #[arg(long)]
    demo: bool,
}

fn interval(text: &str) -> std::result::Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.1..=3600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a number from 0.1 to 3600")
}

/// What the screen waits for.
enum Message {
    Snapshot(Snapshot),
    Terminal(Event),
    Failed(Error),
}

/// Shows the view until the operator leaves it.
pub fn run(args: &Args) -> Result<()> {
    if !io::stdout().is_terminal() {
        let advice = "use `gxen list --json` or `gxen metrics` in scripts";
        return Err(Error::new(Kind::Unavailable, "`gxen top` needs a terminal", advice));
    }
    let (sender, messages) = mpsc::channel();
    let Args { interval, demo } = *args;
    produce(&sender, move |sender| {
        if demo {
            let mut demo = Demo::start()?;
            repeat(interval, sender, || demo.advance())
        } else {
            let mut host = Host::connect()?;
            repeat(interval, sender, || host.survey(Depth::Models))
        }
    });
    let mut history = History::default();
    match messages.recv() {
        Ok(Message::Snapshot(first)) => history.add(first),
        Ok(Message::Failed(error)) => return Err(error),
        _ => {}
    }
    let mut terminal = ratatui::try_init().map_err(terminal_error)?;
    produce(&sender, |sender| {
        while sender.send(Message::Terminal(event::read().map_err(terminal_error)?)).is_ok() {}
        Ok(())
    });
    let shown = show(&mut terminal, &messages, history);
    ratatui::restore();
    shown
}

/// Runs `work` on a thread of its own, and passes on its failure.
fn produce(
    sender: &Sender<Message>,
    work: impl FnOnce(&Sender<Message>) -> Result<()> + Send + 'static,
) {
    let sender = sender.clone();
    thread::spawn(move || work(&sender).map_err(|error| drop(sender.send(Message::Failed(error)))));
}

fn repeat(
    interval: Duration,
    sender: &Sender<Message>,
    mut take: impl FnMut() -> Result<Snapshot>,
) -> Result<()> {
    while sender.send(Message::Snapshot(take()?)).is_ok() {
        thread::sleep(interval);
    }
    Ok(())
}

fn show(
    terminal: &mut DefaultTerminal,
    messages: &Receiver<Message>,
    mut history: History,
) -> Result<()> {
    let mut first_row = 0;
    loop {
        terminal
            .draw(|frame| view::draw(frame, &history, &mut first_row))
            .map_err(terminal_error)?;
        match messages.recv() {
            Ok(Message::Snapshot(snapshot)) => history.add(snapshot),
            Ok(Message::Terminal(Event::Key(key))) => match key.code {
                KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
                KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => return Ok(()),
                KeyCode::Down | KeyCode::Char('j') => first_row += 1,
                KeyCode::Up | KeyCode::Char('k') => first_row = first_row.saturating_sub(1),
                _ => {}
            },
            Ok(Message::Terminal(_)) => {}
            Ok(Message::Failed(error)) => return Err(error),
            Err(_) => return Ok(()),
        }
    }
}

fn terminal_error(error: io::Error) -> Error {
    Error::failed(format!("cannot use the terminal: {error}"), "use `gxen list` instead")
}
