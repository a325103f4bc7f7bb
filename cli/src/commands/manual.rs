//! `gxen manual` and `gxen completions`, both made from the command line's own definition.

use clap::{Arg, Command};
use clap_complete::Shell;
use roff::{Roff, bold, roman};

use crate::error::Result;
use crate::text;

/// The page up to its commands, and after them.
const HEAD: &str = include_str!("../../man/head.roff");
const TAIL: &str = include_str!("../../man/tail.roff");

/// Arguments of `gxen completions`.
#[derive(clap::Args)]
pub struct Completions {
    /// The shell
    shell: Shell,
}

/// Prints a completion script.
pub fn completions(args: &Completions, mut cli: Command) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut cli, "gxen", &mut script);
    text::print(String::from_utf8_lossy(&script))
}

/// Prints the one man page, which holds every command.
pub fn page(cli: Command) -> Result<()> {
    let mut cli = cli.disable_help_subcommand(true);
    cli.build();
    let mut commands = Roff::new();
    for command in cli.get_subcommands_mut().filter(|command| !command.is_hide_set()) {
        let usage = command.render_usage().to_string();
        for (index, form) in usage.trim_start_matches("Usage:").lines().enumerate() {
            commands.control(if index == 0 { "TP" } else { "TQ" }, []).text([bold(form.trim())]);
        }
        let about = command.get_about().unwrap_or_default().to_string();
        commands.text([roman(about + ".")]);
        if let Some(more) = command.get_after_help() {
            commands.text([roman(more.to_string())]);
        }
        commands.control("RS", []);
        for argument in command.get_arguments().filter(|argument| argument.get_id() != "help") {
            let help = argument.get_help().unwrap_or_default().to_string();
            commands.control("TP", []).text([bold(synopsis(argument))]).text([roman(help)]);
        }
        commands.control("RE", []);
    }
    let title = format!(
        ".TH GXEN 8 \"\" \"gxen {}\" \"System Manager's Manual\"",
        env!("CARGO_PKG_VERSION")
    );
    text::print(format_args!("{title}\n{HEAD}{}{TAIL}", commands.to_roff()))
}

fn synopsis(argument: &Arg) -> String {
    let short = argument.get_short().map(|short| format!("-{short}, ")).unwrap_or_default();
    format!("{short}{argument}")
}
