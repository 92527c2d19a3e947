//! The program behind `cargo run`.

#[test]
fn it_loses_nothing_on_either_path() {
    for path in ["", "portable"] {
        let output = plugin_builder::command(env!("CARGO_BIN_EXE_demo"))
            .env("GENERATIONS_PATH", path)
            .output()
            .unwrap();
        let printed =
            String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{printed}");
        assert!(printed.contains("writes lost        0 "), "{printed}");
        assert!(printed.contains("calls lost         0 ") && printed.contains(path), "{printed}");
    }
}
