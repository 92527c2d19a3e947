//! The few threads that run a registry's started swaps. They end when no swap is left.
//!
//! The oldest swap that is ready runs first. So a swap that has callers waiting does not queue
//! behind thousands of swaps that have not begun.

use std::collections::{BTreeSet, HashMap};
use std::pin::Pin;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Wake, Waker};
use std::time::{Duration, Instant};
use std::{io, thread};

use super::{Alarm, LONGEST_NAP, NAP, Nap, Timer};
use crate::host::wait::lock;
use crate::host::workers::contain;

/// While ready swaps are waiting for a thread, how often the pool considers starting another
/// thread.
const GROW_AFTER: Duration = Duration::from_millis(10);
/// Beyond this many threads, another is added only if all of them are stuck, for example in slow
/// constructors.
const FEW_THREADS: usize = 4;
const MOST_THREADS: usize = 256;
/// A nap that is not urgent lasts at least this long for each swap in the pool. That limits the
/// total rate of polls.
const NAP_PER_SWAP: Duration = Duration::from_micros(25);

type Swap = Pin<Box<dyn Future<Output = ()> + Send>>;

pub struct Pool {
    state: Mutex<State>,
    work: Condvar,
    timer: Arc<Timer>,
}

#[derive(Default)]
struct State {
    tasks: HashMap<u64, Task>,
    started: u64,
    /// The tasks that have been woken, and that no thread is polling.
    ready: BTreeSet<u64>,
    threads: usize,
    /// How many threads are polling a task, and how many polls have begun.
    busy: usize,
    polls: u64,
    growth_check: Option<Alarm>,
}

struct Task {
    /// `None` while a thread polls it.
    swap: Option<Swap>,
    woken: bool,
    nap: Option<Alarm>,
}

struct TaskWaker(Arc<Pool>, u64);

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        let Self(pool, id) = &*self;
        let mut state = lock(&pool.state);
        let Some(task) = state.tasks.get_mut(id) else { return };
        task.woken = true;
        if task.swap.is_some() {
            state.ready.insert(*id);
            pool.find_thread(&mut state);
        }
    }
}

/// The alarm that decides whether to add a thread. It has the number of polls at the time that it
/// was set, to tell whether the threads have been stuck since.
struct GrowthCheck(Arc<Pool>, u64);

impl Wake for GrowthCheck {
    fn wake(self: Arc<Self>) {
        let Self(pool, polls) = &*self;
        let mut state = lock(&pool.state);
        state.growth_check = None;
        let limit = if state.polls == *polls { MOST_THREADS } else { FEW_THREADS };
        if !state.ready.is_empty() && state.busy == state.threads && state.threads < limit {
            // If this fails, the next check tries again.
            _ = pool.add_thread(&mut state);
        }
        pool.find_thread(&mut state);
    }
}

impl Pool {
    pub fn new(timer: Arc<Timer>) -> Arc<Self> {
        Arc::new(Self { state: Mutex::default(), work: Condvar::new(), timer })
    }

    /// Fails if the pool has no thread and cannot start one.
    pub fn start(
        self: &Arc<Self>,
        swap: impl Future<Output = ()> + Send + 'static,
    ) -> io::Result<()> {
        let swap = Box::pin(swap);
        let mut state = lock(&self.state);
        if state.threads == 0 {
            self.add_thread(&mut state)?;
        }
        state.started += 1;
        let id = state.started;
        state.tasks.insert(id, Task { swap: Some(swap), woken: true, nap: None });
        state.ready.insert(id);
        self.find_thread(&mut state);
        Ok(())
    }

    fn add_thread(self: &Arc<Self>, state: &mut State) -> io::Result<()> {
        let pool = self.clone();
        thread::Builder::new().name("objsys-swap".into()).spawn(move || pool.work())?;
        state.threads += 1;
        Ok(())
    }

    /// Makes sure that the ready tasks get a thread. It wakes an idle thread, or else sets an alarm
    /// to consider adding one.
    fn find_thread(self: &Arc<Self>, state: &mut State) {
        if state.ready.is_empty() {
        } else if state.busy < state.threads {
            self.work.notify_one();
        } else if state.growth_check.is_none() {
            let check = Arc::new(GrowthCheck(self.clone(), state.polls));
            state.growth_check = self.timer.set(Instant::now() + GROW_AFTER, check.into()).ok();
        }
    }

    fn work(self: Arc<Self>) {
        let mut state = lock(&self.state);
        while !state.tasks.is_empty() {
            state = match state.ready.pop_first() {
                Some(id) => self.poll(state, id),
                None => self.work.wait(state).unwrap_or_else(PoisonError::into_inner),
            };
        }
        state.threads -= 1;
        self.work.notify_all();
    }

    fn poll<'a>(
        self: &'a Arc<Self>,
        mut state: MutexGuard<'a, State>,
        id: u64,
    ) -> MutexGuard<'a, State> {
        let task = state.tasks.get_mut(&id).expect("a ready task is in the pool");
        let mut swap = task.swap.take();
        (task.woken, task.nap) = (false, None);
        (state.busy, state.polls) = (state.busy + 1, state.polls + 1);
        self.find_thread(&mut state);
        drop(state);

        let waker = Waker::from(Arc::new(TaskWaker(self.clone(), id)));
        // A swap that ends or panics is dropped here, outside the lock.
        contain(|| {
            let mut running = swap.take().expect("a ready task is not being polled");
            if running.as_mut().poll(&mut Context::from_waker(&waker)).is_pending() {
                swap = Some(running);
            }
        });

        let mut state = lock(&self.state);
        state.busy -= 1;
        let (now, swaps) = (Instant::now(), state.tasks.len() as u32);
        let Some(task) = state.tasks.get_mut(&id).filter(|_| swap.is_some()) else {
            state.tasks.remove(&id);
            return state;
        };
        let Nap { until, urgent } =
            NAP.take().unwrap_or(Nap { until: now + LONGEST_NAP, urgent: false });
        let until = if urgent { until } else { until.max(now + NAP_PER_SWAP * swaps) };
        task.swap = swap;
        // If no alarm can be set, the task skips its nap.
        task.nap = if task.woken { None } else { self.timer.set(until, waker).ok() };
        if task.nap.is_none() {
            state.ready.insert(id);
        }
        state
    }
}
