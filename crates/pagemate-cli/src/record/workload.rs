//! The command that is recorded, and the signals that end a recording early.

#![allow(unsafe_code)]

use std::ffi::OsString;
use std::process::{Child, Command, ExitStatus};
use std::thread;

use libc::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, c_int};
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithRawSiginfo;

use super::PAUSE;
use crate::error::{Error, Result};

#[derive(Debug)]
pub(super) struct Workload {
    signals: SignalsInfo<WithRawSiginfo>,
    signals_seen: usize,
    /// The command, until it has ended.
    child: Option<Child>,
    status: Option<ExitStatus>,
}

impl Workload {
    /// Starts to catch the signals that would end the process.
    pub(super) fn new() -> Result<Self> {
        let hangup = Some(SIGHUP).filter(|&signal| !is_ignored(signal));
        let signals = SignalsInfo::new([SIGINT, SIGQUIT, SIGTERM].into_iter().chain(hangup));
        let failure = |error| Error::bad_input(format_args!("cannot catch signals: {error}"));
        Ok(Self {
            signals: signals.map_err(failure)?,
            signals_seen: 0,
            child: None,
            status: None,
        })
    }

    /// Runs `command`, which is a program and its arguments, on our terminal.
    pub(super) fn start(&mut self, command: &[OsString]) -> Result<()> {
        let (program, arguments) = command
            .split_first()
            .ok_or_else(|| Error::bad_input("there is no command to run"))?;
        let child = Command::new(program).args(arguments).spawn();
        let name = program.display();
        let failure = |error| Error::bad_input(format_args!("cannot run {name}: {error}"));
        self.child = Some(child.map_err(failure)?);
        Ok(())
    }

    /// Whether the command still runs, and no signal has come.
    pub(super) fn is_to_be_recorded(&mut self) -> bool {
        self.poll();
        self.child.is_some() && self.signals_seen == 0
    }

    /// How the command ended, if it did so by itself.
    pub(super) fn own_end(&mut self) -> Option<ExitStatus> {
        self.poll();
        self.status.filter(|_| self.signals_seen == 0)
    }

    /// Waits for the command to end. A second signal ends the wait.
    pub(super) fn finish(mut self) {
        while self.child.is_some() && self.signals_seen < 2 {
            thread::sleep(PAUSE);
            self.poll();
        }
    }

    fn poll(&mut self) {
        for signal in self.signals.pending() {
            self.signals_seen += 1;
            // What the terminal sends has reached the command too.
            if let Some(child) = self
                .child
                .as_ref()
                .filter(|_| signal.si_code != libc::SI_KERNEL)
            {
                // SAFETY: no memory is involved. The child has not been reaped, so the number is
                // still its own.
                unsafe { libc::kill(child.id().cast_signed(), signal.si_signo) };
            }
        }
        if let Some(ended) = self.child.as_mut().and_then(|it| it.try_wait().transpose()) {
            (self.child, self.status) = (None, ended.ok());
        }
    }
}

/// Whether the process was started with `signal` ignored, as `nohup` does.
fn is_ignored(signal: c_int) -> bool {
    // SAFETY: zeroes are a valid `sigaction`, and with no new action the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &raw mut action);
        action.sa_sigaction == libc::SIG_IGN
    }
}
