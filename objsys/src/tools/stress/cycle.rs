//! One cycle of a test: an object is loaded, swapped a few times and unloaded, while threads call
//! it.

use std::time::{Duration, Instant};

use fastrand::Rng;

use super::callers::{Callers, Work};
use super::report::{Problem, Report};
use super::settings::Settings;
use crate::host::error::Error;
use crate::host::loader::Holder;
use crate::host::registry::{Registry, Retirement};
use crate::host::swap::SwapReport;
use crate::host::wait::{after, poll_until};
use crate::plugin::boundary::interface::InterfaceInfo;
use crate::plugin::boundary::shared::Reference;

const OBJECT: &str = "stressed";
const MOST_SWAPS: u32 = 6;
/// The most calls that are waited for between one step and the next.
const MOST_CALLS: u64 = 200;

pub struct Cycle<'a> {
    pub settings: &'a Settings,
    pub registry: &'a Registry,
    pub random: Rng,
    pub report: &'a mut Report,
}

impl Cycle<'_> {
    pub fn run(mut self, interface: &'static InterfaceInfo, work: &dyn Fn(Reference) -> Work) {
        let (mut file, object) = match self.load(interface) {
            Ok(loaded) => loaded,
            Err(message) => return self.report.add(Problem::Load { message }),
        };
        let mut callers = Callers::new(self.settings.timeout);
        let swapped = self
            .start_callers(&mut callers, work(object))
            .and_then(|()| self.swap_around(&callers, &mut file));
        self.note(swapped);

        let retirement = self.unload(&callers, file);
        let halted = callers.halt();
        if halted.is_err() {
            self.note(halted);
            return callers.finish(self.report);
        }
        let deadline = after(self.settings.timeout);
        wait_beside_threads(&retirement, deadline);
        callers.finish(self.report);
        // Now that the threads have exited, the retirement gets a new timeout, unless the first
        // wait has already timed out.
        let waited_in_vain = Instant::now() >= deadline;
        let more = if waited_in_vain { Duration::ZERO } else { self.settings.timeout };
        self.note(retirement.wait(more).map_err(|error| match error {
            Error::StillHeld { mut holders, .. } => {
                // The libraries of all the versions usually have the same holders.
                holders.dedup();
                Problem::Mapped { holders }
            }
            error => Problem::Unload { message: error.to_string() },
        }));
    }

    fn note(&mut self, result: Result<(), Problem>) {
        result.unwrap_or_else(|problem| self.report.add(problem));
    }

    /// Loads the object, and returns the index of its file with it. Successive cycles begin with
    /// successive files.
    fn load(&self, interface: &'static InterfaceInfo) -> Result<(usize, Reference), String> {
        let file = (self.report.cycles as usize).checked_rem(self.settings.files().len());
        let file = file.ok_or("no file was given")?;
        let config = self.settings.config.as_ref();
        let config = config.map_err(|cause| format!("cannot encode the configuration: {cause}"))?;
        self.settings
            .source(file)
            .and_then(|source| self.registry.load_erased(OBJECT, interface, &source, config))
            .map(|object| (file, object))
            .map_err(|error| error.to_string())
    }

    fn start_callers(&mut self, callers: &mut Callers, work: Work) -> Result<(), Problem> {
        (0..self.settings.threads)
            .try_for_each(|_| callers.add_lane(work.clone(), self.random.fork()))
            .map_err(|error| Problem::Load { message: format!("cannot start a thread: {error}") })
    }

    fn swap_around(&mut self, callers: &Callers, file: &mut usize) -> Result<(), Problem> {
        let newest = self.settings.files().len() - 1;
        for step in 0..self.random.u32(1..=MOST_SWAPS) {
            self.let_run(callers)?;
            if callers.has_failed() {
                break;
            }
            let (back, forth) = (file.saturating_sub(1), newest.min(*file + 1));
            // The first step is forward, so that every upgrade is tried.
            let next = if step == 0 { forth } else { self.random.usize(back..=forth) };
            let source = self.settings.source(next);
            match source.and_then(|it| self.registry.swap_with(OBJECT, it, &self.settings.swap)) {
                Err(Error::StateWouldBeLost { .. }) if next < *file => {}
                result => {
                    self.count(result, *file, next)?;
                    *file = next;
                }
            }
        }
        self.let_run(callers)
    }

    /// Waits for a random number of calls. That is more than the number of threads, so at least one
    /// of the calls began after this wait did.
    fn let_run(&mut self, callers: &Callers) -> Result<(), Problem> {
        callers.let_run(self.settings.threads as u64 + self.random.u64(1..=MOST_CALLS))
    }

    /// Unloads the object while it is being called, and sometimes while it is being swapped.
    fn unload(&mut self, callers: &Callers, file: usize) -> Retirement {
        let with_swap = self.random.u8(..4) == 0 && self.report.passed();
        // If the file no longer opens, a later load or swap says so.
        let source = with_swap.then(|| self.settings.source(file).ok()).flatten();
        let pending = source.map(|it| self.registry.start_swap(OBJECT, it, &self.settings.swap));
        if pending.is_some() {
            std::thread::sleep(Duration::from_micros(self.random.u64(..500)));
        }
        callers.expect_unload();
        let retirement = self.registry.unload(OBJECT);
        match pending.map(|pending| pending.wait()) {
            None | Some(Err(Error::Unloaded { .. })) => {}
            Some(result) => {
                let counted = self.count(result, file, file);
                self.note(counted);
            }
        }
        retirement.expect("nothing else can unload from the harness's registry")
    }

    fn count(
        &mut self,
        swap: Result<SwapReport, Error>,
        from: usize,
        to: usize,
    ) -> Result<(), Problem> {
        let [from, to] = [from, to].map(|index| self.settings.files()[index].display());
        let swap = swap
            .map_err(|error| Problem::Swap { message: format!("from {from} to {to}: {error}") })?;
        self.report.swaps += 1;
        self.report.longest_pause = self.report.longest_pause.max(swap.paused);
        Ok(())
    }
}

/// Waits for the retirement while the threads that called the object are still alive. It stops
/// early if the retirement can get no further until those threads exit.
fn wait_beside_threads(retirement: &Retirement, deadline: Instant) {
    let will_not_pass = |it: &Holder| it.is_permanent() || matches!(it, Holder::ThreadLocals(_));
    poll_until(deadline, || match retirement.wait(Duration::ZERO) {
        Err(Error::StillHeld { holders, .. }) => holders.iter().any(will_not_pass).then_some(()),
        _ => Some(()),
    });
}
