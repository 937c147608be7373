//! Flags, variables and the TOML file.

use std::fs;
use std::process::{Command, Output, Stdio};

use betroth_harness::http::Http;
use betroth_harness::nodes::Cluster;
use betroth_harness::{fresh_address, wait_until};
use serde_json::Value;

use super::said;
use crate::BETROTH;

const FILE: &str = "name = \"nœud\"\ndata_dir = \"data\"\nvolume = \"/v\"\nbootstrap = true\n";

/// Words in `line` that begin with `BETROTH_` are variables.
fn run(file: impl AsRef<[u8]>, line: &str) -> Output {
    let dir = tempfile::tempdir().unwrap();
    fs::create_dir(dir.path().join("etc")).unwrap();
    fs::write(dir.path().join("etc/b.toml"), file).unwrap();
    let (variables, words): (Vec<_>, Vec<_>) =
        line.split(' ').partition(|it| it.starts_with("BETROTH_"));
    let mut command = Command::new(BETROTH);
    command.env_clear().env("BETROTH_CONFIG", "etc/b.toml").current_dir(&dir);
    command.envs(variables.iter().filter_map(|it| it.split_once('=')));
    command.args(["--show-settings", "--json"]).args(words).output().unwrap()
}

#[track_caller]
fn settings(file: impl AsRef<[u8]>, line: &str) -> Value {
    let output = run(file, line);
    assert!(output.status.success(), "{}", said(&output));
    let mut all: Value = serde_json::from_slice(&output.stdout).unwrap();
    all.as_object_mut().unwrap().values_mut().for_each(|it| *it = it["value"].take());
    all
}

#[test]
fn a_flag_overrides_a_variable_which_overrides_the_file() {
    for (line, name) in [
        ("node start", "nœud"),
        ("BETROTH_NAME= node start", "nœud"),
        ("BETROTH_NAME=variable node start", "variable"),
        ("BETROTH_NAME=variable node start --name start", "start"),
        ("BETROTH_NAME=variable --endpoints node:1 node start --name=flag", "flag"),
    ] {
        assert_eq!(settings(FILE, line)["name"], name, "{line}");
    }
    for line in ["node start --join a:1,b:2", "BETROTH_JOIN=a:1,b:2 node start"] {
        let found = settings(FILE, line);
        assert_eq!([&found["join"], &found["bootstrap"]], ["a:1,b:2", "false"], "{line}");
    }
    assert_eq!(settings(FILE, "BETROTH_BOOTSTRAP=no node start")["bootstrap"], "false");
    assert_eq!(settings(FILE, "node start")["data-dir"], "etc/data");
    assert_eq!(settings(FILE, "doctor")["volume"], "/v");
}

#[test]
fn other_commands_have_keys_of_their_own_and_never_take_a_nodes() {
    let file = format!("{FILE}endpoints = ['a:1', 'b:2']\n[lock.run]\nttl = '2 Minutes'\n");
    let found = settings(&file, "BETROTH_LOCK_RUN_MODE=pr lock run x -- true --ttl");
    assert_eq!(
        [&found["endpoints"], &found["ttl"], &found["mode"]],
        ["a:1,b:2", "2 minutes", "pr"]
    );
    let found = settings(&file, "BETROTH_FORCE=1 BETROTH_VOLUME_FORMAT_FORCE=1 volume format x");
    assert!(found["force"] == "false" && found["volume"].is_null(), "{found}");
    // Five minutes, and not five months.
    assert_eq!(settings("", "txn list --older-than 5M")["older-than"], "5m");
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let windows = format!("\u{feff}{}", FILE.replace('\n', "\r\n"));
    let wide =
        |bytes: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    for saved in [windows.clone().into_bytes(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)] {
        assert_eq!(settings(saved, "node start"), settings(FILE, "node start"));
    }
}

#[test]
fn a_mistake_is_named_with_its_place() {
    for (more, variable, complaint) in [
        (
            &b"lisen = 'a:1'"[..],
            "",
            "etc/b.toml:5: `lisen` is not a setting; did you mean `listen`?",
        ),
        (b"[node]\nlisten = 'a:1'", "", "did you mean `listen`, above the first [table]?"),
        (b"[txn.resolve]\nyes = true", "", "`txn.resolve.yes` is not a setting"),
        (b"data-dir = 'x'", "", "is also set on line"),
        (b"drain-period = 10", "", "`drain-period` at etc/b.toml:5 cannot be"),
        (b"io = 'fast'", "", "expected one of auto, io-uring, pwrite"),
        (b"io = ['auto', 'pwrite']", "", "takes one value"),
        (b"io = auto", "", "etc/b.toml:5: this is not TOML"),
        ("io\u{a0}= 'auto'".as_bytes(), "", "the line has the character U+00A0"),
        (b"# caf\xe9", "", "etc/b.toml:5: this is not UTF-8"),
        (b"join = 'a:1'", "", "b.toml:4 cannot be used with `join` at etc/b.toml:5"),
        (b"", "BETROTH_BOOTSTRAP=1 BETROTH_JOIN=a:1 ", "cannot be used with BETROTH_JOIN"),
        (b"", "BETROTH_WIDE_AREA=maybe ", "BETROTH_WIDE_AREA cannot be"),
        (b"", "BETROTH_CONFIG=none ", "cannot read the settings in none"),
    ] {
        let output = run([FILE.as_bytes(), more].concat(), &format!("{variable}node start"));
        assert!(output.status.code() == Some(2) && said(&output).contains(complaint), "{output:?}");
    }
    let warned = said(&run(FILE, "BETROTH_LISTNE=a:1 BETROTH_PORT=tcp node start"));
    assert!(
        warned.contains("did you mean BETROTH_LISTEN?") && !warned.contains("PORT"),
        "{warned}"
    );
    assert!(run("not TOML", "node start --help").status.success());
}

#[test]
fn sizes_are_read_as_people_type_them() {
    let dir = tempfile::tempdir_in("/var/tmp").unwrap();
    let format = |size: &str| {
        let mut command = Command::new(BETROTH);
        command.args(["volume", "format", "--json", "--size", size]).arg(dir.path().join(size));
        serde_json::from_slice::<Value>(&command.output().unwrap().stdout).unwrap()["extents"]
            .take()
    };
    for (usual, others) in
        [("8MiB", ["8 mib", "8Mi", "8_388_608"]), ("4.5MB", ["4.5m", "4.5 Megabytes", " 4500 kB"])]
    {
        let extents = format(usual);
        assert!(extents.is_u64() && others.iter().all(|size| format(size) == extents), "{usual}");
    }
    assert!(format("4,5MB").is_null());
}

#[test]
fn a_node_starts_from_a_file_alone() {
    let cluster = Cluster::formatted(BETROTH, "16MiB");
    let (listen, peers, path) = (fresh_address(), fresh_address(), cluster.dir().join("b.toml"));
    let file = FILE.replace("/v", "volume");
    fs::write(&path, format!("{file}listen = '{listen}'\npeer-listen = '{peers}'\n")).unwrap();
    let mut node = Command::new(BETROTH);
    node.args(["node", "start", "--die-with", &std::process::id().to_string(), "--config"])
        .arg(path);
    let mut node = node.stderr(Stdio::null()).spawn().unwrap();
    wait_until("it is ready", || Http::at(listen).is_ready());
    node.kill().unwrap();
    node.wait().unwrap();
    assert!(cluster.dir().join("data/identity").exists());
}
