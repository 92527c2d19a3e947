// The hidden first line of each example that needs a library. This file is not a module.
//
// It builds `libgain.so` in a temporary folder, and makes that the current folder. Each example runs
// in a process of its own. On Windows, where `cc` is not usually installed, the example ends here.
{
    if cfg!(windows) {
        return Ok(());
    }
    let folder = tempfile::tempdir().unwrap();
    std::env::set_current_dir(&folder).unwrap();
    std::fs::write("gain.c", "float gain(float x) { return 2 * x; }\n").unwrap();
    let mut compiler = std::process::Command::new("cc");
    compiler.args(["-shared", "-fPIC", "-o", "libgain.so", "gain.c"]);
    assert!(compiler.status().unwrap().success());
    folder
}
