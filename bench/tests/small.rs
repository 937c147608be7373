//! Runs two parts at a tiny size, to see that they still measure and check.

use std::process::Command;

#[test]
fn each_part_prints_its_figures() {
    let binary = std::env::var("BETROTH_BINARY").expect("BETROTH_BINARY, as tests/run sets it");
    let mut bench = Command::new(env!("CARGO_BIN_EXE_betroth-bench"));
    bench.args(["--binary", &binary, "--rounds", "1", "--seconds", "0.1", "--shrink", "500"]);
    bench.args(["transfer", "kills"]);
    let output = bench.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let printed = String::from_utf8(output.stdout).unwrap();
    assert_eq!(printed.matches("## ").count(), 2, "{printed}");
    assert!(printed.contains("| Any | 2 | "), "{printed}");
}
