//! What the benchmarks ask of the operating system.

mod trace;

use std::sync::OnceLock;
use std::{fs, io, mem};

use anyhow::{Context, Result};

pub use trace::{mark, steps_between_marks};

/// The CPUs that the benchmarks run on.
static CPUS: OnceLock<Vec<usize>> = OnceLock::new();

/// Keeps this thread, and those that it starts, on `count` CPUs at most. Returns how many.
pub fn confine(count: usize) -> io::Result<usize> {
    // SAFETY: all zeroes is an empty set, the size is the set's, and each CPU is within it.
    let allowed = unsafe {
        let mut set = mem::zeroed();
        libc::sched_getaffinity(0, size_of::<libc::cpu_set_t>(), &mut set);
        (0..libc::CPU_SETSIZE as usize)
            .filter(|&cpu| libc::CPU_ISSET(cpu, &set))
            .take(count)
            .collect()
    };
    let cpus = CPUS.get_or_init(|| allowed);
    set_affinity(cpus).map(|()| cpus.len())
}

/// Keeps this thread on one of the CPUs from [`confine`], counting round and round.
pub fn pin(index: usize) {
    let cpus = CPUS.get().expect("the process is confined first");
    set_affinity(&[cpus[index % cpus.len()]]).expect("the CPU was allowed a moment ago");
}

fn set_affinity(cpus: &[usize]) -> io::Result<()> {
    // SAFETY: as in `confine`.
    let status = unsafe {
        let mut set = mem::zeroed();
        cpus.iter().for_each(|&cpu| libc::CPU_SET(cpu, &mut set));
        libc::sched_setaffinity(0, size_of::<libc::cpu_set_t>(), &set)
    };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

fn field(file: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(file).ok()?;
    let line = text.lines().find(|line| line.starts_with(name))?;
    Some(line.split_once(':')?.1.trim().into())
}

pub fn hardware(cpus: usize) -> String {
    let model = field("/proc/cpuinfo", "model name").unwrap_or(std::env::consts::ARCH.into());
    // A hypervisor may hide all but the brand.
    let model = match ["cpu family", "model\t"].map(|name| field("/proc/cpuinfo", name)) {
        [Some(family), Some(number)] => format!("{model}, family {family}, model {number}"),
        _ => model,
    };
    let virtualised =
        field("/proc/cpuinfo", "flags").is_some_and(|flags| flags.contains("hypervisor"));
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let kernel = release.split(['-', '\n']).next().unwrap_or_default();
    let path = generations::Domain::new().path();
    let kind = if virtualised { "virtual CPUs" } else { "CPUs" };
    format!("{cpus} {kind} ({model}), Linux {kernel}, with the {path} path as the default")
}

/// Runs `work`, and says for what part of that time a hypervisor kept the CPUs from running.
pub fn stolen_during<T>(work: impl FnOnce() -> T) -> Result<(T, f64)> {
    let ticks = || {
        let stat = fs::read_to_string("/proc/stat")?;
        // The first line has eight kinds of time that do not overlap, and steal is the last.
        let kinds = stat.split_whitespace().skip(1).take(8).map(str::parse::<f64>);
        let kinds = kinds.collect::<Result<Vec<_>, _>>()?;
        anyhow::Ok((*kinds.get(7).context("no steal time")?, kinds.iter().sum::<f64>()))
    };
    let (before, result, after) = (ticks()?, work(), ticks()?);
    Ok((result, (after.0 - before.0) / (after.1 - before.1)))
}

/// The most memory that this process has had resident, in bytes.
pub fn peak_memory() -> Result<f64> {
    memory("VmHWM")
}

pub fn resident_memory() -> Result<f64> {
    memory("VmRSS")
}

fn memory(name: &str) -> Result<f64> {
    let size = field("/proc/self/status", name).context("the kernel gives no memory figures")?;
    Ok(size.trim_end_matches(" kB").parse::<f64>()? * 1024.0)
}

/// How many mappings this process has, and how many of them are code.
pub fn mappings() -> io::Result<(usize, usize)> {
    let maps = fs::read_to_string("/proc/self/maps")?;
    Ok((maps.lines().count(), maps.matches(" r-xp ").count()))
}

pub fn descriptors() -> io::Result<usize> {
    Ok(fs::read_dir("/proc/self/fd")?.count())
}

/// The bytes that `malloc` has handed out and not got back.
pub fn heap_in_use() -> f64 {
    // SAFETY: `mallinfo2` has no preconditions.
    let heap = unsafe { libc::mallinfo2() };
    (heap.uordblks + heap.hblkhd) as f64
}

/// What a leak would use up.
pub struct Resources {
    pub file_mappings: usize,
    pub anonymous_mappings: usize,
    pub descriptors: usize,
    pub free_keys: usize,
    /// In bytes.
    pub resident: f64,
}

impl Resources {
    pub fn now() -> Result<Self> {
        // Or memory that an earlier suite freed would hide the growth.
        // SAFETY: `malloc_trim` has no preconditions.
        unsafe { libc::malloc_trim(0) };
        let resident =
            field("/proc/self/status", "VmRSS").context("the kernel gives no resident size")?;
        let maps = fs::read_to_string("/proc/self/maps")?;
        let file_mappings =
            maps.lines().filter(|line| line.contains('/') && !line.contains("/dev/zero")).count();
        Ok(Self {
            file_mappings,
            anonymous_mappings: maps.lines().count() - file_mappings,
            descriptors: fs::read_dir("/proc/self/fd")?.count(),
            free_keys: free_keys(),
            resident: resident.trim_end_matches(" kB").parse::<f64>()? * 1024.0,
        })
    }
}

fn free_keys() -> usize {
    let (mut keys, mut key) = (Vec::new(), 0);
    // SAFETY: `key` is valid for writes, and the keys that are deleted were made here.
    unsafe {
        while libc::pthread_key_create(&mut key, None) == 0 {
            keys.push(key);
        }
        keys.iter().filter(|&&key| libc::pthread_key_delete(key) == 0).count()
    }
}

/// Runs `work` with standard output going nowhere.
pub fn without_stdout<T>(work: impl FnOnce() -> T) -> io::Result<T> {
    use std::os::fd::{AsFd, AsRawFd};
    let usual = io::stdout().as_fd().try_clone_to_owned()?;
    let nowhere = fs::File::create("/dev/null")?;
    // SAFETY: both descriptors are open, and standard output is open throughout.
    let redirect = |to| unsafe { libc::dup2(to, libc::STDOUT_FILENO) };
    redirect(nowhere.as_raw_fd());
    let result = work();
    redirect(usual.as_raw_fd());
    Ok(result)
}
