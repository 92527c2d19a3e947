//! A thread that wakes wakers at set times. It ends when it has been idle for a while.

use std::collections::BTreeMap;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::task::Waker;
use std::time::{Duration, Instant};
use std::{io, thread};

use crate::host::wait::lock;
use crate::host::workers::contain;

const LONGEST_SLEEP: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Timer {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    alarms: BTreeMap<(Instant, u64), Waker>,
    /// How many alarms have been set.
    count: u64,
    /// When the timer's thread will next wake up by itself, or `None` if there is no thread.
    next_look: Option<Instant>,
}

/// An alarm that has been set. Dropping this cancels the alarm.
pub struct Alarm {
    timer: Arc<Timer>,
    key: (Instant, u64),
}

impl Timer {
    /// Sets an alarm that wakes `waker` at `time`. It fails if the timer has no thread and cannot
    /// start one.
    pub fn set(self: &Arc<Self>, time: Instant, waker: Waker) -> io::Result<Alarm> {
        let mut state = lock(&self.state);
        match state.next_look {
            Some(next) if next <= time => {}
            Some(_) => {
                state.next_look = Some(time);
                self.changed.notify_one();
            }
            None => {
                let timer = self.clone();
                thread::Builder::new().name("objsys-timer".into()).spawn(move || timer.run())?;
                state.next_look = Some(Instant::now());
            }
        }
        state.count += 1;
        let key = (time, state.count);
        state.alarms.insert(key, waker);
        Ok(Alarm { timer: self.clone(), key })
    }

    fn run(&self) {
        let mut state = lock(&self.state);
        let mut idle_at = None;
        loop {
            let now = Instant::now();
            if let Some(due) = state.alarms.first_entry().filter(|first| first.key().0 <= now) {
                let waker = due.remove();
                drop(state);
                contain(|| waker.wake());
                state = lock(&self.state);
                continue;
            }
            let first = state.alarms.first_key_value().map(|((time, _), _)| *time - now);
            if first.is_none() && idle_at.replace(state.count) == Some(state.count) {
                state.next_look = None;
                return;
            }
            let sleep = first.map_or(LONGEST_SLEEP, |first| first.min(LONGEST_SLEEP));
            state.next_look = Some(now + sleep);
            state =
                self.changed.wait_timeout(state, sleep).unwrap_or_else(PoisonError::into_inner).0;
        }
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        let _waker = lock(&self.timer.state).alarms.remove(&self.key);
    }
}
