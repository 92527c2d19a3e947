//! Threads that live on while plugins come and go.

use std::sync::mpsc;
use std::thread;

type Job = Box<dyn FnOnce() + Send>;

/// Threads that outlive the plugins that they call.
pub struct Pool(Vec<(mpsc::Sender<Job>, thread::JoinHandle<()>)>);

impl Pool {
    pub fn new(threads: usize) -> Self {
        let start = |_| {
            let (sender, jobs) = mpsc::channel::<Job>();
            (sender, thread::spawn(|| jobs.into_iter().for_each(|job| job())))
        };
        Self((0..threads).map(start).collect())
    }

    /// Runs `job` once on every thread, and waits for that.
    pub fn each(&self, job: impl FnOnce() + Clone + Send + 'static) {
        let (done, all_done) = mpsc::channel();
        for (sender, _) in &self.0 {
            let (job, done) = (job.clone(), done.clone());
            sender
                .send(Box::new(move || {
                    job();
                    done.send(()).unwrap();
                }))
                .unwrap();
        }
        drop(done);
        assert_eq!(all_done.iter().count(), self.0.len());
    }

    pub fn join(self) {
        for (sender, thread) in self.0 {
            drop(sender);
            thread.join().unwrap();
        }
    }
}
