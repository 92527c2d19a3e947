//! The part of an attempt in which no call is inside.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::{Mediation, Setback, stateful};
use crate::host::error::{Error, Phase};
use crate::host::object::{Control, Quiet, Runtime};
use crate::host::swap::SwapOptions;
use crate::host::swap::member::Member;

/// Publishing takes about this many times as long as changing the same objects' routes.
const PUBLISHING_COST: u32 = 3;
/// A publication that is as quick as this is never refused for being longer than the pause that is
/// allowed.
const BRIEF: Duration = Duration::from_millis(1);

impl Mediation {
    /// Carries the state and seals the gate, unless a call gets in or `pause` would be overrun.
    pub(super) fn transfer<'r>(
        &self,
        runtime: &'r Runtime,
        members: &mut [Member],
        quiet: Quiet,
        pause: Range<Instant>,
        options: &SwapOptions,
    ) -> Result<Result<Control<'r>, Setback>, Error> {
        // A sealed gate cannot be reopened, so the pause must have enough time left to publish.
        let publishing = PUBLISHING_COST * self.routing_time;
        let setback = |share_done: f64| {
            let needed = pause.start.elapsed().div_f64(share_done) + publishing;
            let overrun = pause.start + needed >= pause.end;
            Ok(Err(if overrun {
                Setback::Overrun(needed)
            } else {
                Setback::Calls(Phase::Transfer)
            }))
        };
        let is_loaded = |member: &&Member| !member.slot.is_unloaded();

        // One member's own thread may write to another member, so every member is notified before
        // any is saved.
        stateful(members).filter(is_loaded).try_for_each(Member::before_save)?;
        let count = stateful(members).count() as f64;
        let carried = members.iter_mut().filter(|member| member.format.is_some());
        for (index, member) in carried.enumerate() {
            if index > 0 && !self.gate.is_still(quiet) {
                return setback(index as f64 / count);
            }
            if !member.slot.is_unloaded() {
                member.carry_state(options)?;
            }
        }
        if !options.checks.is_empty() {
            stateful(members).filter(is_loaded).try_for_each(|member| member.check(options))?;
        }
        let fits = publishing <= BRIEF.max(options.max_pause.min(options.max_delay));
        // The lock is taken before the gate is sealed. Another swap may keep this lock for a long
        // time, and the gate can still reopen for its callers while this one waits.
        let control = runtime.control();
        if fits && self.gate.seal(quiet, Instant::now() + publishing) {
            Ok(Ok(control))
        } else {
            setback(1.0)
        }
    }
}
