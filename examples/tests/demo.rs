//! The program behind `cargo run`.

/// `path` is the call path to ask for. If it is empty, objsys chooses the best one.
fn loses_nothing(path: &str) {
    let mut demo = plugin_builder::command(env!("CARGO_BIN_EXE_demo"));
    let output = demo.env("GENERATIONS_PATH", path).output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{printed}");
    assert!(printed.contains("writes lost        0 "), "{printed}");
    assert!(printed.contains("calls lost         0 ") && printed.contains(path), "{printed}");
}

#[test]
fn the_demo_loses_nothing_on_the_best_path() {
    loses_nothing("");
}

#[test]
fn the_demo_loses_nothing_on_the_portable_path() {
    loses_nothing("portable");
}
