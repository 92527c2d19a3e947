//! Runs the build machine's tools, even from a Windows program that runs under wine.

use std::ffi::OsStr;
use std::process::{self, Command, ExitStatus, Output, Stdio};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{env, fs, io, thread};

use crate::target::cross_target;

/// No real build takes this long. The limit only turns a hang into a failure.
const LONGEST_BUILD: Duration = Duration::from_secs(1800);

/// [`Command::output`], for a tool of the machine that built this program, such as its compiler.
pub fn tool_output(command: &mut Command) -> io::Result<Output> {
    if cfg!(windows) && cross_target().is_some() { outside_wine(command) } else { command.output() }
}

/// Wine can start a Unix program, but cannot wait for it or give it a pipe. So a shell runs the
/// command, and leaves the results in files.
fn outside_wine(command: &Command) -> io::Result<Output> {
    // This count publishes no other data, so `Relaxed` is enough.
    static RUNS: AtomicU32 = AtomicU32::new(0);
    let folder = crate::plugins_folder().join(format!(
        "run-{}-{}",
        process::id(),
        RUNS.fetch_add(1, Relaxed)
    ));
    // Wine reuses process ids each time that it starts, so an earlier run may have left this
    // folder.
    let _ = fs::remove_dir_all(&folder);
    fs::create_dir_all(&folder)?;

    let start = command.get_current_dir().map_or_else(env::current_dir, |it| Ok(it.to_owned()))?;
    let mut script = format!("results={}\ncd {}\n", quote(&folder), quote(start));
    for (name, value) in command.get_envs() {
        script += &match value {
            Some(value) => format!("export {}={}\n", name.display(), quote(value)),
            None => format!("unset {}\n", name.display()),
        };
    }
    let words = [command.get_program()].into_iter().chain(command.get_args());
    script += &words.map(quote).collect::<Vec<_>>().join(" ");
    script += r#" >"$results/stdout" 2>"$results/stderr"
        echo $? >"$results/partial" && mv "$results/partial" "$results/status""#;
    fs::write(folder.join("script"), script)?;

    let mut shell = Command::new("/bin/sh");
    shell.arg(unix_form(folder.join("script").as_os_str()));
    shell.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
    let started = Instant::now();
    while !folder.join("status").exists() {
        if started.elapsed() > LONGEST_BUILD {
            return Err(io::ErrorKind::TimedOut.into());
        }
        thread::sleep(Duration::from_millis(20));
    }
    let read = |name| fs::read(folder.join(name));
    let code =
        String::from_utf8_lossy(&read("status")?).trim().parse().map_err(io::Error::other)?;
    let output =
        Output { status: exit_status(code), stdout: read("stdout")?, stderr: read("stderr")? };
    fs::remove_dir_all(&folder).map(|()| output)
}

/// Converts any Windows path in `word` into a Unix path. Wine's drive `Z:` is the root folder, and
/// its drive `C:` is in `$WINEPREFIX`.
fn unix_form(word: &OsStr) -> String {
    let drive_c = format!("{}/drive_c/", env::var("WINEPREFIX").unwrap_or_default());
    let word = word.to_string_lossy().replace(r"Z:\", "/").replace(r"C:\", &drive_c);
    if word.contains('/') { word.replace('\\', "/") } else { word }
}

fn quote(word: impl AsRef<OsStr>) -> String {
    format!("'{}'", unix_form(word.as_ref()).replace('\'', r"'\''"))
}

fn exit_status(code: u8) -> ExitStatus {
    #[cfg(unix)]
    use std::os::unix::process::ExitStatusExt;
    #[cfg(windows)]
    use std::os::windows::process::ExitStatusExt;
    ExitStatus::from_raw(code.into())
}
