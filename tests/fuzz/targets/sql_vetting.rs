//! The vetting of SQL: no text hides a `COMMIT`, and none that is quoted counts as one.
#![no_main]

use betroth_resources::postgres::vet;

libfuzzer_sys::fuzz_target!(|text: &str| {
    assert_eq!(vet(&format!("; /* a */ -- b\n{text}")), vet(text));
    assert!(vet(&format!("COMMIT {text}")).is_err());

    let text = text.replace('\0', "");
    let line = format!("--{}\n", text.replace(['\r', '\n'], ""));
    let block = format!("/* {} */", text.replace('*', ""));
    for comment in [line, block] {
        assert!(vet(&format!("{comment}COMMIT")).is_err());
        assert!(vet(&format!("PREPARE{comment}TRANSACTION 'x'")).is_err());
        assert_eq!(vet(&format!("{comment}SELECT 1")), Ok(()));
    }
    for quoted in [
        format!("'{}'", text.replace('\'', "''")),
        format!("E'{}'", text.replace('\\', r"\\").replace('\'', r"\'")),
        format!("\"{}\"", text.replace('"', "\"\"")),
        format!("$q${}$q$", text.replace('q', "")),
    ] {
        assert_eq!(vet(&format!("SELECT {quoted}")), Ok(()));
        assert!(vet(&format!("SELECT {quoted}; COMMIT")).is_err());
    }
});
