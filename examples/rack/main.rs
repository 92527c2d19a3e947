//! Plays a WAV file through a LADSPA effect, and can swap the effect in mid-stream.
//!
//! LADSPA libraries know nothing of objsys. `ladspa.rs` adapts them to an interface, and they then
//! load, swap and unload as plugins do.

mod ladspa;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use hound::{SampleFormat, WavReader, WavSpec, WavWriter};
use objsys::{Registry, SwapOptions};

use ladspa::{BLOCK, Effect};

/// Plays a WAV file through a LADSPA effect
#[derive(Parser)]
#[command(allow_negative_numbers = true)]
struct Arguments {
    input: PathBuf,
    /// Written with 16 bits a sample
    output: PathBuf,
    /// A file, or a name to look for in LADSPA_PATH
    library: String,
    label: String,
    /// A value for each of the effect's controls
    controls: Vec<f32>,
    /// Swap effects at the first block that begins SECONDS in, or later
    #[arg(long, num_args = 3.., value_names = ["SECONDS", "LIBRARY", "LABEL", "CONTROL"])]
    swap: Vec<String>,
}

fn main() -> Result<()> {
    let it = Arguments::parse();
    let (spec, samples) =
        read(&it.input).with_context(|| format!("cannot read {}", it.input.display()))?;
    let first = ladspa::open(&it.library, &it.label, it.controls, spec)?;
    let mut next = None;
    if let [seconds, library, label, controls @ ..] = &it.swap[..] {
        let number = |text: &String| text.parse().with_context(|| format!("`{text}` is no number"));
        let controls = controls.iter().map(number).collect::<Result<_>>()?;
        let frame = number(seconds)? * spec.sample_rate as f32;
        next = Some((frame as usize, ladspa::open(library, label, controls, spec)?));
    }

    let registry = Registry::new();
    let effect = registry.load::<dyn Effect>("effect", first)?;
    let channels = effect.channels()?;
    let same_channels =
        SwapOptions::new().check::<dyn Effect>(move |new| match new.channels()? {
            count if count == channels => Ok(()),
            count => Err(format!("it gives {count} channels, not {channels}").into()),
        });

    let format =
        WavSpec { channels, bits_per_sample: 16, sample_format: SampleFormat::Int, ..spec };
    let mut writer = WavWriter::create(&it.output, format)
        .with_context(|| format!("cannot write {}", it.output.display()))?;
    for (index, block) in samples.chunks(BLOCK * usize::from(spec.channels)).enumerate() {
        // Any thread could swap the effect at any moment. This loop does it, so that the swap comes
        // before a known block.
        if let Some((_, class)) = next.take_if(|(frame, _)| index * BLOCK >= *frame) {
            registry.swap_with("effect", class, &same_channels)?;
            println!("swapped at frame {}", index * BLOCK);
        }
        for sample in effect.process(block)? {
            writer.write_sample((sample * 32768.0).round() as i16)?;
        }
    }
    writer.finalize()?;
    ensure!(next.is_none(), "the input ended before the swap was due");

    registry.unload("effect")?.wait(Duration::from_secs(30))?;
    println!("unloaded{}", if objsys::Plugin::CAN_UNMAP { " and unmapped" } else { "" });
    Ok(())
}

fn read(path: &Path) -> hound::Result<(WavSpec, Vec<f32>)> {
    let reader = WavReader::open(path)?;
    let spec = reader.spec();
    let full_scale = 2f32.powi(i32::from(spec.bits_per_sample) - 1);
    let samples: hound::Result<_> = match spec.sample_format {
        SampleFormat::Float => reader.into_samples().collect(),
        SampleFormat::Int => {
            reader.into_samples::<i32>().map(|sample| Ok(sample? as f32 / full_scale)).collect()
        }
    };
    Ok((spec, samples?))
}
