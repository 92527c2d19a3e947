//! `rack` on every effect in three of Debian's packages, against the LADSPA SDK's own host.

use std::path::Path;
use std::process::Command;

use crate::rack::{FRAMES, RATE, play, rack};

const PACKAGES: [&str; 3] = ["ladspa-sdk", "swh-plugins", "cmt"];

/// These effects read uninitialized memory or past the end of a buffer, as valgrind shows when
/// `applyplugin` runs them. So their output cannot be compared.
const NOT_COMPARED: [&str; 2] = [
    "bf2quad",      // Reads past the end of an input.
    "chebstortion", // Reads a local variable that it has not set.
];

/// An effect, as `analyseplugin` describes it.
struct Effect {
    library: String,
    label: String,
    inputs: u16,
    outputs: u16,
    controls: Vec<String>,
}

fn output_of(program: &str, arguments: &[&str]) -> String {
    let output = Command::new(program).args(arguments).output().unwrap();
    assert!(output.status.success(), "{program} {arguments:?} failed");
    String::from_utf8_lossy(&output.stdout).into()
}

/// The default from a port's description, or else the middle of its range, or else 1.
fn control_value(port: &str) -> String {
    let number = |text: &str| match text.strip_suffix("*srate") {
        Some(share) => Some(share.parse::<f32>().ok()? * RATE as f32),
        None => text.parse().ok(),
    };
    let parts = || port.split(", ");
    let default = parts().find_map(|part| number(part.strip_prefix("default ")?));
    let range = parts().find_map(|part| part.split_once(" to "));
    let middle = range.and_then(|(low, high)| Some(number(low)?.midpoint(number(high)?)));
    default.or(middle).unwrap_or(1.0).to_string()
}

fn effects_in(library: &str) -> Vec<Effect> {
    let describe = |text: &str| {
        let ports = |kind| text.lines().filter_map(move |line| line.split_once(kind));
        Effect {
            library: library.into(),
            label: text.split('"').next().unwrap().into(),
            inputs: ports("\" input, audio").count() as u16,
            outputs: ports("\" output, audio").count() as u16,
            controls: ports("\" input, control").map(|it| control_value(it.1)).collect(),
        }
    };
    let analysis = output_of("analyseplugin", &[library]);
    analysis.split("Plugin Label: \"").skip(1).map(describe).collect()
}

/// Some effects use memory from `malloc` that they have not set, so both hosts get it zeroed.
fn zeroing(mut host: Command) -> Command {
    host.env("GLIBC_TUNABLES", "glibc.malloc.perturb=255:glibc.malloc.tcache_count=0");
    host
}

/// Returns whether the output was compared.
fn check(effect: &Effect) -> Result<bool, String> {
    let mut arguments = vec![effect.library.as_str(), &effect.label];
    arguments.extend(effect.controls.iter().map(String::as_str));
    let channels = effect.inputs.max(1);
    let run = play(zeroing(rack(Path::new("/"))), channels, &arguments);
    let (mapped, unmapped) = run.unmapped();
    let last_words = run.errors.lines().rfind(|line| !line.starts_with(' '));
    let ours = run.samples.map_err(|status| format!("{status}: {last_words:?}"))?;
    if mapped == 0 || unmapped != mapped {
        return Err(format!("{unmapped} of {mapped} copies were unmapped"));
    }
    let outputs = if effect.outputs == 0 { channels } else { effect.outputs };
    if ours.len() != FRAMES * usize::from(outputs) {
        return Err(format!("it wrote {} samples", ours.len()));
    }

    // `applyplugin` refuses an effect that lacks audio inputs or outputs.
    let excluded = NOT_COMPARED.contains(&effect.label.as_str());
    if excluded || effect.inputs == 0 || effect.outputs == 0 {
        return Ok(false);
    }
    let theirs = play(zeroing(Command::new("applyplugin")), channels, &arguments).samples;
    let theirs = theirs.map_err(|status| format!("applyplugin ended with {status}"))?;
    // `applyplugin` wraps a sample that is too high round to the lowest value.
    let agree = |(&ours, &theirs): (&i16, &i16)| {
        ours.abs_diff(theirs) <= 2 || (ours, theirs) == (i16::MAX, i16::MIN)
    };
    match ours.iter().zip(&theirs).filter(|&pair| !agree(pair)).count() {
        0 if ours.len() == theirs.len() => Ok(true),
        count => Err(format!("{count} samples differ")),
    }
}

#[test]
#[ignore = "needs ladspa-sdk, swh-plugins and cmt"]
fn every_ladspa_effect_matches_applyplugin_and_is_unmapped() {
    let mut failures = Vec::new();
    for package in PACKAGES {
        let files = output_of("dpkg", &["--listfiles", package]);
        let libraries = files.lines().filter(|file| file.ends_with(".so"));
        let effects: Vec<_> = libraries.flat_map(effects_in).collect();
        let mut compared = 0;
        for effect in &effects {
            match check(effect) {
                Ok(was_compared) => compared += usize::from(was_compared),
                Err(why) => failures.push(format!(
                    "{} {} {}: {why}",
                    effect.library,
                    effect.label,
                    effect.controls.join(" ")
                )),
            }
        }
        println!("{package}: {} effects, {compared} of them compared", effects.len());
        assert!(compared > 0);
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
