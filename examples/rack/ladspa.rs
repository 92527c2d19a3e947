//! An adapter from LADSPA 1.1 to an objsys interface.

use std::cell::Cell;
use std::env;
use std::env::consts::DLL_SUFFIX;
use std::ffi::{CStr, c_char, c_int, c_ulong, c_void};
use std::path::PathBuf;
use std::sync::Mutex;

use anyhow::{Context, Result, ensure};
use hound::WavSpec;
use objsys::{AdoptedLibrary, Source};

/// The most frames that an effect is run on at once.
pub const BLOCK: usize = 2048;

#[objsys::interface]
pub trait Effect {
    /// How many channels come out.
    fn channels(&self) -> u16;
    /// Takes up to [`BLOCK`] interleaved frames, and returns the same number of frames.
    fn process(&self, input: &[f32]) -> Vec<f32>;
}

/// Opens a library, and makes a class of one of its effects, for audio in this format.
pub fn open(library: &str, label: &str, controls: Vec<f32>, format: WavSpec) -> Result<Source> {
    // SAFETY: the user chose to run this library.
    let library = unsafe { AdoptedLibrary::open(locate(library))? };
    let label = label.to_owned();
    Ok(library
        .adapt::<dyn Effect, _>(move |library| {
            // SAFETY: it is a LADSPA library, which `adapt` keeps mapped for each instance.
            Ok(Mutex::new(unsafe { Instance::new(library, &label, &controls, format)? }))
        })
        .into())
}

fn locate(library: &str) -> PathBuf {
    let folders =
        env::var_os("LADSPA_PATH").unwrap_or("/usr/local/lib/ladspa:/usr/lib/ladspa".into());
    env::split_paths(&folders)
        .flat_map(|folder| {
            ["", ".so", DLL_SUFFIX].map(|end| folder.join(format!("{library}{end}")))
        })
        .find(|path| path.is_file())
        .unwrap_or(library.into())
}

#[repr(C)]
struct Descriptor {
    _id: c_ulong,
    label: *const c_char,
    properties: c_int,
    _name_maker_and_copyright: [*const c_char; 3],
    port_count: c_ulong,
    port_kinds: *const c_int,
    port_names: *const *const c_char,
    _hints_and_data: [*const c_void; 2],
    instantiate: unsafe extern "C" fn(&Descriptor, rate: c_ulong) -> *mut c_void,
    connect_port: unsafe extern "C" fn(*mut c_void, port: c_ulong, data: *mut f32),
    activate: Option<unsafe extern "C" fn(*mut c_void)>,
    run: unsafe extern "C" fn(*mut c_void, frames: c_ulong),
    _run_adding_and_gain: [*const c_void; 2],
    deactivate: Option<unsafe extern "C" fn(*mut c_void)>,
    cleanup: unsafe extern "C" fn(*mut c_void),
}

const IN_PLACE_BROKEN: c_int = 2;
// A port's kind is `INPUT` or `OUTPUT`, combined with `CONTROL` or `AUDIO`.
const INPUT: c_int = 1;
const OUTPUT: c_int = 2;
const CONTROL: c_int = 4;
const AUDIO: c_int = 8;

struct Instance {
    /// It is not really `'static`. It is valid while the library is mapped, and the library stays
    /// mapped for as long as the instance lives.
    descriptor: &'static Descriptor,
    handle: *mut c_void,
    /// The buffers that the ports are connected to. They are cells because the effect writes to
    /// them.
    buffers: Vec<Vec<Cell<f32>>>,
    /// The first `inputs` buffers are the input channels, and the buffers in `outputs` are the
    /// output channels.
    inputs: usize,
    outputs: std::ops::Range<usize>,
}

// SAFETY: LADSPA lets any thread use an instance, one at a time.
unsafe impl Send for Instance {}

impl Instance {
    /// # Safety
    ///
    /// The library follows LADSPA, and stays mapped until the result is dropped.
    unsafe fn new(
        library: &AdoptedLibrary,
        label: &str,
        controls: &[f32],
        format: WavSpec,
    ) -> Result<Self> {
        type List = extern "C" fn(index: c_ulong) -> Option<&'static Descriptor>;
        // SAFETY: the caller's promises. Every port is connected before `activate`, to a buffer
        // that holds a block and never moves.
        unsafe {
            let list = library.symbol::<List>("ladspa_descriptor")?;
            let descriptor = (0..)
                .map_while(|index| list(index))
                .find(|it| CStr::from_ptr(it.label).to_bytes() == label.as_bytes())
                .with_context(|| format!("{} has no `{label}`", library.path().display()))?;
            let ports = |kind| {
                let is_kind = move |&port: &usize| *descriptor.port_kinds.add(port) & kind == kind;
                (0..descriptor.port_count as usize).filter(is_kind)
            };
            let name = |port| CStr::from_ptr(*descriptor.port_names.add(port));
            let names: Vec<_> = ports(CONTROL | INPUT).map(name).collect();
            ensure!(names.len() == controls.len(), "`{label}` takes the controls {names:?}");
            // An effect with no inputs ignores the audio, and one with no outputs passes it on.
            let (inputs, takes) = (usize::from(format.channels), ports(AUDIO | INPUT).count());
            ensure!(
                takes == inputs || takes == 0,
                "`{label}` takes {takes} channels, not {inputs}"
            );
            let outputs = match ports(AUDIO | OUTPUT).count() {
                0 => 0..inputs,
                count if descriptor.properties & IN_PLACE_BROKEN != 0 => inputs..inputs + count,
                count => 0..count,
            };

            let handle = (descriptor.instantiate)(descriptor, format.sample_rate as c_ulong);
            ensure!(!handle.is_null(), "`{label}` could not be instantiated");
            let connect = |port, buffer: &[Cell<f32>]| {
                (descriptor.connect_port)(handle, port as c_ulong, buffer.as_ptr() as *mut f32);
            };
            let mut buffers = vec![vec![Cell::new(0.0); BLOCK]; inputs.max(outputs.end)];
            let audio =
                ports(AUDIO | INPUT).zip(0..).chain(ports(AUDIO | OUTPUT).zip(outputs.clone()));
            audio.for_each(|(port, channel)| connect(port, &buffers[channel]));
            let meters = ports(CONTROL | OUTPUT).map(|port| (port, &0.0));
            for (port, &value) in ports(CONTROL | INPUT).zip(controls).chain(meters) {
                connect(port, buffers.push_mut(vec![Cell::new(value)]));
            }
            descriptor.activate.inspect(|activate| activate(handle));
            Ok(Self { descriptor, handle, buffers, inputs, outputs })
        }
    }
}

impl Effect for Mutex<Instance> {
    fn channels(&self) -> u16 {
        self.lock().unwrap().outputs.len() as u16
    }

    fn process(&self, input: &[f32]) -> Vec<f32> {
        let it = self.lock().unwrap();
        let frames = input.len() / it.inputs;
        for (index, &sample) in input.iter().enumerate() {
            it.buffers[index % it.inputs][index / it.inputs].set(sample);
        }
        // SAFETY: the instance is active, and the loop above showed that the frames fit.
        unsafe { (it.descriptor.run)(it.handle, frames as c_ulong) };
        let outputs = &it.buffers[it.outputs.clone()];
        let frame = |frame: usize| outputs.iter().map(move |channel| channel[frame].get());
        (0..frames).flat_map(frame).collect()
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        // SAFETY: the instance is active, and objsys unmaps the library only after this.
        unsafe {
            self.descriptor.deactivate.inspect(|deactivate| deactivate(self.handle));
            (self.descriptor.cleanup)(self.handle);
        }
    }
}
