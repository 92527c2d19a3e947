//! One run of the suite `peers`. It prints a line for each call and library, with its nanoseconds.
//!
//! `peers CALL LIBRARY COUNT` only makes that many calls, for a profiler.

mod contenders;

use std::env::{self, consts};
use std::time::{Duration, Instant};

use contenders::{Contender, Result};

const ROUNDS: usize = 31;
const SAMPLE: Duration = Duration::from_millis(1);

fn main() -> Result<()> {
    let file = format!("{}peers_plugin{}", consts::DLL_PREFIX, consts::DLL_SUFFIX);
    let all = contenders::load_all(&contenders::folder().join(file))?;
    match &Vec::from_iter(env::args().skip(1))[..] {
        [] => time_in_turn(&all),
        [call, library, count] => {
            let chosen = all.iter().find(|it| it.call == call && it.library == library);
            (chosen.ok_or("there is no such call and library")?.run)(count.parse()?);
        }
        _ => return Err("usage: peers [CALL LIBRARY COUNT]".into()),
    }
    Ok(())
}

fn time(contender: &Contender, calls: u64) -> Duration {
    let start = Instant::now();
    (contender.run)(calls);
    start.elapsed()
}

/// The contenders take turns, so that a change in the machine's speed touches all alike.
fn time_in_turn(all: &[Contender]) {
    let calls_in_a_sample = |contender| {
        let enough = |&calls: &u64| (0..3).all(|_| time(contender, calls) >= SAMPLE);
        (4..).map(|power| 1 << power).find(enough).expect("calls take time")
    };
    let mut timed = Vec::from_iter(all.iter().map(|it| (it, calls_in_a_sample(it), Vec::new())));
    for _ in 0..ROUNDS {
        for (contender, calls, samples) in &mut timed {
            (contender.run)(*calls / 8);
            samples.push(time(contender, *calls));
        }
    }
    for (Contender { call, library, .. }, calls, mut samples) in timed {
        samples.sort();
        println!("{call} {library} {}", samples[ROUNDS / 2].as_nanos() as f64 / calls as f64);
    }
}
