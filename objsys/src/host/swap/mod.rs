//! Replacing the versions of one or more objects while they are being called.

mod job;
mod lazy;
mod mediation;
mod member;
mod options;
mod pending;
mod progress;
mod queue;
mod report;
mod tasks;

use std::sync::Arc;

pub use job::{Job, Scope};
pub use options::SwapOptions;
pub use pending::PendingSwap;
pub use queue::{Queue, SwapStatus};
pub use report::SwapReport;
pub use tasks::block_on;

use crate::host::object::Runtime;
use crate::plugin::boundary::shared::Reference;
use tasks::{Pool, Timer};

/// What all the swaps of one registry share.
pub struct Swaps {
    pub queue: Arc<Queue>,
    runtime: Arc<Runtime>,
    directory: Reference,
    pool: Arc<Pool>,
    timer: Arc<Timer>,
}

impl Swaps {
    pub fn new(runtime: Arc<Runtime>, directory: Reference) -> Arc<Self> {
        let timer = Arc::<Timer>::default();
        let pool = Pool::new(timer.clone());
        Arc::new(Self { queue: Arc::default(), runtime, directory, pool, timer })
    }
}
