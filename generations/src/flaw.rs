//! Deliberately broken variants of the algorithm, which show that the checks can fail.
//!
//! Outside this crate's own unit tests, [`Flaws`] is empty and [`Flaws::has`] is constant.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flaw {
    /// The token leaves a CPU after one advance instead of two.
    OneAdvance,
    /// The token never visits one CPU.
    SkipCpu,
    /// Omits the barrier between a writer's unpublishing and its reading of the entry counters.
    NoOpeningBarrier,
    /// Omits the barrier between a reader's last access and whatever follows the round.
    NoClosingBarrier,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Flaws(#[cfg(test)] pub(crate) Option<Flaw>);

impl Flaws {
    #[cfg(test)]
    pub(crate) fn has(self, flaw: Flaw) -> bool {
        self.0 == Some(flaw)
    }

    #[cfg(not(test))]
    #[inline(always)]
    pub(crate) fn has(self, _: Flaw) -> bool {
        false
    }
}
