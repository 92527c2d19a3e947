//! `rack`, on the effects in `effects.c`.

use std::path::{Path, PathBuf};
use std::process::Command;

use hound::{SampleFormat, WavReader, WavSpec, WavWriter};

pub const RATE: u32 = 44_100;
/// Four blocks and a bit.
pub const FRAMES: usize = 9_000;

/// A sawtooth at an eighth of full scale, with its own pitch in each channel. Its samples are even.
pub fn signal(channels: u16) -> Vec<i16> {
    let sample = |frame, channel| (frame * (82 + 26 * usize::from(channel)) % 8192) as i16 - 4096;
    let frame = |frame| (0..channels).map(move |channel| sample(frame, channel));
    (0..FRAMES).flat_map(frame).collect()
}

/// What a run wrote, and what it said.
pub struct Run {
    pub samples: Result<Vec<i16>, String>,
    pub errors: String,
}

/// Runs `command IN OUT arguments` on the signal.
pub fn play(mut command: Command, channels: u16, arguments: &[&str]) -> Run {
    let folder = tempfile::tempdir().unwrap();
    let [input, output] = ["in.wav", "out.wav"].map(|name| folder.path().join(name));
    let format = WavSpec {
        channels,
        sample_rate: RATE,
        bits_per_sample: 16,
        sample_format: SampleFormat::Int,
    };
    let mut writer = WavWriter::create(&input, format).unwrap();
    signal(channels).into_iter().for_each(|it| writer.write_sample(it).unwrap());
    writer.finalize().unwrap();

    let ended = command.args([&input, &output]).args(arguments).output().unwrap();
    let samples = if ended.status.success() {
        let reader = WavReader::open(output).unwrap();
        Ok(reader.into_samples().map(Result::unwrap).collect())
    } else {
        Err(ended.status.to_string())
    };
    let errors = String::from_utf8_lossy(&ended.stderr).into();
    Run { samples, errors }
}

/// A command that runs `rack` with the dynamic loader's debug output on, for [`Run::unmapped`].
pub fn rack(folder: &Path) -> Command {
    let mut command = crate::example("rack");
    command.env("LD_DEBUG", "files").env("LADSPA_PATH", folder);
    command
}

impl Run {
    /// How many private copies of libraries the dynamic loader says that it has mapped, and how
    /// many unmapped.
    pub fn unmapped(&self) -> (usize, usize) {
        let copies = || self.errors.lines().filter(|line| line.contains("file=/proc/"));
        let count = |words| copies().filter(|line| line.ends_with(words)).count();
        (count("generating link map"), count("destroying link map"))
    }

    /// Only glibc's dynamic loader prints this output, and the plain back end never closes a
    /// library.
    #[track_caller]
    fn assert_unmapped(&self, copies: usize) {
        if cfg!(all(target_os = "linux", target_env = "gnu", not(objsys_plain))) {
            assert_eq!(self.unmapped(), (copies, copies));
        } else {
            assert!(!self.errors.contains("destroying link map"));
        }
    }
}

fn effects() -> PathBuf {
    plugin_builder::c("examples/tests/hosts/effects.c", &[])
}

fn run(channels: u16, arguments: &str) -> Run {
    let arguments: Vec<_> = arguments.split(' ').collect();
    play(rack(effects().parent().unwrap()), channels, &arguments)
}

fn delayed(samples: &[i16], scale: impl Fn(i16) -> i16) -> Vec<i16> {
    let earlier = samples[..samples.len() - 1].iter().copied();
    [0].into_iter().chain(earlier.map(scale)).collect()
}

#[test]
fn an_effect_runs_on_every_block_and_is_then_unmapped() {
    let run = run(1, "libeffects delay 0.5");
    assert_eq!(run.samples, Ok(delayed(&signal(1), |it| it / 2)), "{}", run.errors);
    assert!(run.errors.contains("cleaned up delay"));
    run.assert_unmapped(1);
}

#[test]
fn a_swap_drops_no_block() {
    let run = run(1, "libeffects delay 0.5 --swap 0.05 libeffects delay -2");
    let signal = signal(1);
    let (before, after) = signal.split_at(4096);
    let expected = [delayed(before, |it| it / 2), delayed(after, |it| it * -2)];
    assert_eq!(run.samples, Ok(expected.concat()), "{}", run.errors);
    assert_eq!(run.errors.matches("cleaned up delay").count(), 2);
    run.assert_unmapped(2);
}

#[test]
fn an_effect_that_cannot_work_in_place_gets_its_own_outputs_and_loud_ones_clip() {
    let expected = signal(1).into_iter().flat_map(|it| [0, it.saturating_mul(16)]);
    assert_eq!(run(1, "libeffects pan 16").samples, Ok(expected.collect()));
}

#[test]
fn bad_input_is_named() {
    for (channels, arguments, message) in [
        (1, "absent.so delay 1", "absent.so"),
        (1, "libeffects reverb", "has no `reverb`"),
        (1, "libeffects delay", r#"takes the controls ["Gain"]"#),
        (2, "libeffects delay 1", "takes 1 channels, not 2"),
        (1, "libeffects delay 1 --swap soon libeffects delay 1", "`soon` is no number"),
        (1, "libeffects delay 1 --swap 0 libeffects pan 1", "gives 2 channels, not 1"),
        (1, "libeffects delay 1 --swap 9 libeffects delay 1", "before the swap was due"),
    ] {
        let run = run(channels, arguments);
        assert_eq!(run.samples, Err("exit status: 1".into()), "{arguments}");
        assert!(run.errors.contains(message), "{arguments}: {}", run.errors);
    }
}
