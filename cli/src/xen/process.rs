//! Child processes: ones that must not outlive `gxen`, and ones that must.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

/// Where the system's programs are, which `PATH` lacks under cron and `su`.
const SYSTEM_PATH: &str = "/usr/local/sbin:/usr/sbin:/sbin";

/// A command for one of the system's programs.
pub fn system_command(name: &str) -> Command {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let directories = std::env::split_paths(&path).chain(std::env::split_paths(SYSTEM_PATH));
    let mut places = directories.map(|directory| directory.join(name));
    Command::new(places.find(|place| place.is_absolute() && place.is_file()).unwrap_or(name.into()))
}

/// Runs `command` to its end, or kills it after `limit`.
///
/// It also dies with this process, so that it cannot finish a job that the supervisor has
/// already cleared away. Daemons that it starts live on.
pub fn run(command: &mut Command, limit: Duration) -> io::Result<ExitStatus> {
    let die_with_parent = || {
        // SAFETY: this prctl takes an integer and touches no memory.
        checked(unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL) })
    };
    // SAFETY: the hook makes one system call, which is safe between fork and exec.
    finish(unsafe { command.pre_exec(die_with_parent) }.spawn()?, limit)
}

/// Waits for `child` to end, or kills it after `limit`.
pub fn finish(mut child: Child, limit: Duration) -> io::Result<ExitStatus> {
    let pid = child.id() as libc::pid_t;
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || sender.send(child.wait()));
    receiver.recv_timeout(limit).unwrap_or_else(|_| {
        // SAFETY: kill touches no memory.
        unsafe { libc::kill(pid, libc::SIGKILL) };
        let message = format!("it did not finish within {} s", limit.as_secs());
        Err(io::Error::new(io::ErrorKind::TimedOut, message))
    })
}

/// Starts `command` in a session of its own, and leaves it running.
pub fn detach(command: &mut Command) -> io::Result<()> {
    // SAFETY: setsid touches no memory.
    let new_session = || checked(unsafe { libc::setsid() });
    // SAFETY: the hook makes one system call, which is safe between fork and exec.
    unsafe { command.pre_exec(new_session) }.spawn().map(drop)
}

fn checked(status: libc::c_int) -> io::Result<()> {
    if status < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_child_that_hangs_is_given_up() {
        let hung = run(Command::new("sleep").arg("600"), Duration::from_millis(10));
        assert_eq!(hung.unwrap_err().kind(), io::ErrorKind::TimedOut);
        assert!(!run(&mut Command::new("false"), Duration::from_secs(600)).unwrap().success());
    }
}
