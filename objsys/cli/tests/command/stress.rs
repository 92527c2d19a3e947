//! `stress`.

use std::process::Command;

use plugin_builder::rust;

use crate::{assert_has, objsys, run};

fn faulty(class: &str, flags: &[&str]) -> Command {
    let mut command = objsys(&[&"stress", &rust("faulty"), &"--class", &class]);
    command.args(["--seed=42", "--cycles=10"]).args(flags);
    command
}

#[test]
fn sound_builds_pass() {
    let (v1, v2) = (rust("tally-v1"), rust("tally-v2"));
    let text = run(objsys(&[&"stress", &v1, &"--cycles=3"]), 0).out;
    assert_has(&text, "`Tally` passed with seed");
    assert_has(&text, "No method was called");

    let mut command = objsys(&[&"stress", &v1, &v2]);
    command.args(["--cycles=10", "--timeout=180", "--call=add,describe", "--json"]);
    let json = run(command, 0).json();
    let report = &json["classes"][0]["report"];
    assert_eq!((&json["passed"], &report["cycles"]), (&true.into(), &10.into()));
    assert!(report["swaps"].as_u64() >= Some(10) && report["calls"].as_u64() > Some(10));
}

#[test]
fn each_class_is_tested() {
    let json = run(objsys(&[&"stress", &rust("meters"), &"--cycles=1", &"--json"]), 0).json();
    assert!(json["classes"].as_array().unwrap().len() > 1, "{json}");
}

#[test]
fn a_configuration_is_read_as_serde_json_would_read_it() {
    let configured = |listen: &str| {
        let config = serde_json::json!({"Addresses": ["10.0.0.1", listen, "10.0.0.2"]});
        let mut command = objsys(&[&"stress", &rust("states"), &"--class=Shelf", &"--cycles=1"]);
        command.arg(format!("--config={config}"));
        command
    };
    assert_has(&run(configured("127.0.0.1:80"), 0).out, "`Shelf` passed");
    let refused = configured("127.0.0.1").output().unwrap();
    let text = String::from_utf8([refused.stdout, refused.stderr].concat()).unwrap();
    assert!(!refused.status.success(), "{text}");
    assert_has(&text, "at `Addresses[1]`: invalid socket address syntax");
}

#[test]
fn methods_get_whole_strings_and_their_panics_are_reported() {
    let text = run(faulty("Sound", &["--call=describe"]), 1).out;
    assert_has(&text, "the prefix \"0123456789");
    assert_has(&text, "--seed 42");
}

#[test]
#[cfg_attr(
    not(any(windows, all(target_os = "linux", target_env = "gnu", not(objsys_plain)))),
    ignore = "needs a system that unmaps code"
)]
fn a_leak_is_a_problem() {
    assert_has(&run(faulty("Leaky", &["--call=add"]), 1).out, "each version leaks");
}

#[test]
fn a_crash_is_reported_with_its_seed_and_last_words() {
    let text = run(faulty("Crashing", &[]), 3).out;
    for part in [
        "CRASHED with seed 42",
        if cfg!(windows) { "0xc0000409" } else { "SIGABRT" },
        r"| \u{1b}[2Jlast words",
    ] {
        assert_has(&text, part);
    }
    let json = run(faulty("Crashing", &["--json"]), 3).json();
    let signal = cfg!(unix).then_some(6);
    assert_eq!((&json["seed"], &json["classes"][0]["signal"]), (&42.into(), &signal.into()));
}

#[test]
fn a_plugin_that_exits_with_success_has_not_passed() {
    assert_has(&run(faulty("Quitting", &[]), 3).out, "CRASHED with seed 42");
}

#[test]
fn a_hang_is_reported_with_its_seed() {
    assert_has(&run(faulty("Hanging", &["--timeout=1"]), 3).out, "HUNG with seed 42");
}

#[test]
#[cfg(target_os = "linux")]
fn the_child_does_not_outlive_the_command() {
    use std::process::Stdio;
    use std::time::{Duration, Instant};
    use std::{fs, thread};

    fn eventually<T>(mut probe: impl FnMut() -> Option<T>) -> Option<T> {
        let deadline = Instant::now() + Duration::from_secs(60);
        let mut tries = std::iter::repeat_with(|| {
            thread::sleep(Duration::from_millis(5));
            probe()
        });
        tries.find(|it| it.is_some() || Instant::now() > deadline)?
    }
    let mut command = faulty("Hanging", &["--timeout=600"]);
    let mut parent = command.stdout(Stdio::null()).spawn().unwrap();
    let runs_plugin =
        |maps: &String| fs::read_to_string(maps).is_ok_and(|it| it.contains("libfaulty"));
    let maps = eventually(|| {
        let children = fs::read_to_string(format!("/proc/{0}/task/{0}/children", parent.id()));
        Some(format!("/proc/{}/maps", children.ok()?.trim())).filter(runs_plugin)
    });
    parent.kill().unwrap();
    parent.wait().unwrap();
    let maps = maps.expect("no child ran the plugin");
    eventually(|| (!runs_plugin(&maps)).then_some(())).expect("the child lives on");
}

#[test]
fn unknown_names_are_answered_with_the_known_ones() {
    assert_has(&run(faulty("Absent", &[]), 2).err, "it has Sound, Forgetful");
    assert_has(&run(faulty("Sound", &["--call=sub"]), 2).err, "`add`, `describe`");
    assert_has(&run(faulty("Sound", &["--config={"]), 2).err, "EOF");
}
