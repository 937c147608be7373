//! The simulator, as its command line shows it.

use std::fs;
use std::path::Path;
use std::process::Command;

fn sim(arguments: &str) -> (i32, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_betroth-sim"));
    let output = command.args(arguments.split(' ')).output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.code().unwrap(), text)
}

fn plants() -> Vec<String> {
    let (status, names) = sim("--list-plants");
    assert_eq!(status, 0);
    names.lines().map(str::to_owned).collect()
}

#[test]
fn a_fixed_set_of_seeds_passes_and_meets_every_fault() {
    let (status, text) = sim("--seeds 0..200");
    assert_eq!(status, 0, "{text}");
    assert!(text.contains("0 of 200 seeds failed"), "{text}");
    // These take thousands of seeds to come by.
    let is_rare =
        |line: &str| ["outlived", "used up", "brought back"].iter().any(|it| line.contains(it));
    let never = |line: &&str| line.split_whitespace().take(2).eq(["0", "0"]) && !is_rare(line);
    assert_eq!(text.lines().find(never), None);
}

#[test]
fn one_seed_gives_one_run() {
    let (status, trace) = sim("--seeds 7..10 --trace");
    assert!(status == 0 && trace.lines().count() > 1000);
    assert!(sim("--seeds 7..10 --trace").1 == trace);

    // Neither tracing, nor threads, nor the seeds that ran before it may change a run.
    let digests = |arguments| {
        let text = sim(arguments).1;
        text.lines().filter(|line| line.starts_with("seed ")).map(String::from).collect::<Vec<_>>()
    };
    let all = digests("--seeds 0..12 --digests");
    assert_eq!(digests("--seeds 0..12 --digests --jobs 2"), all);
    assert_eq!(digests("--seeds 9 --digests --trace"), all[9..10]);
    assert_ne!(all[0].split_once(':').unwrap().1, all[1].split_once(':').unwrap().1);
}

#[test]
fn every_plant_is_caught_and_its_replay_command_fails_alike() {
    let plants = plants();
    assert!(plants.len() >= 10);
    for plant in plants {
        let (status, text) = sim(&format!("--seeds 0..200 --plant {plant}"));
        assert!(status == 1 && text.contains("VIOLATION"), "{plant}: {text}");
        let replay = text.lines().last().unwrap().strip_prefix("replay: betroth-sim ").unwrap();
        assert_eq!(sim(replay), (1, text.clone()));
    }
}

#[test]
fn wrong_usage_is_refused_and_runs_nothing() {
    for arguments in ["--seeds 5..5", "--seeds 9..2", "--seeds x", "--plant fern", "--jobs 0"] {
        let (status, text) = sim(arguments);
        assert!(status == 2 && text.starts_with("error: invalid value"), "{arguments}: {text}");
    }
}

fn read_all(path: &Path, visit: &mut impl FnMut(&Path, &str)) {
    if path.is_dir() {
        fs::read_dir(path).unwrap().for_each(|entry| read_all(&entry.unwrap().path(), visit));
    } else if let Ok(text) = fs::read_to_string(path) {
        visit(path, &text);
    }
}

#[test]
fn no_plant_can_reach_a_shipped_crate() {
    let here = Path::new(env!("CARGO_MANIFEST_DIR"));
    assert!(!here.join("src/lib.rs").exists(), "with a library, another crate could link plants");
    // A feature that the simulator asked for would be on for the whole workspace.
    let manifest = fs::read_to_string(here.join("Cargo.toml")).unwrap();
    assert!(!manifest.contains("features") && !manifest.contains("[lib]"));

    let (plants, mut files) = (plants(), 0);
    for entry in fs::read_dir(here.join("../..")).unwrap() {
        read_all(&entry.unwrap().path().join("src"), &mut |path, text| {
            files += 1;
            assert_eq!(plants.iter().find(|plant| text.contains(*plant)), None, "in {path:?}");
        });
    }
    assert!(files > 50);
}
