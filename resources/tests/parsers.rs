//! The SQL vetting and the URL parser, on generated text. No database takes part.

use betroth_resources::postgres::{Database, redact, vet};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const SQL: &[&str] = &[
    "COMMIT", "ROLLBACK", "TO", "BEGIN", "ATOMIC", "SELECT", "/*", "*/", "--", "\n", " ", ";", "(",
    ")", "'", "\"", "E'", "\\", "$", "$$", "$a$", "$1", "é",
];
const URL: &[&str] = &[
    "u",
    "h",
    "1",
    ":",
    "@",
    "/",
    "?",
    "&",
    "=",
    ",",
    "%",
    "%40",
    "[::1]",
    "é",
    "password=",
    "pass%77ord=",
    "user=",
    "host=",
    "options=",
];

fn text(pieces: &'static [&'static str], most: usize) -> impl Strategy<Value = String> {
    prop::collection::vec(prop::sample::select(pieces), 0..=most).prop_map(|all| all.concat())
}

fn password(url: &str) -> Option<String> {
    let config = url.parse::<tokio_postgres::Config>().ok()?;
    Some(String::from_utf8_lossy(config.get_password()?).into())
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 4000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn comments_change_no_verdict(sql in text(SQL, 10)) {
        prop_assert_eq!(vet(&format!("; /* a */ -- b\n{sql}")), vet(&sql));
        let hidden = format!("/* {} */COMMIT", sql.replace('*', ""));
        prop_assert!(vet(&hidden).is_err());
    }

    #[test]
    fn quotes_hide_what_is_in_them_and_nothing_after(sql in text(SQL, 10)) {
        for quoted in [
            format!("SELECT '{}'", sql.replace('\'', "''")),
            format!("SELECT E'{}'", sql.replace('\\', r"\\").replace('\'', r"\'")),
            format!("SELECT \"{}\"", sql.replace('"', "\"\"")),
            format!("SELECT $q${sql}$q$"),
        ] {
            prop_assert_eq!(vet(&quoted), Ok(()));
            prop_assert!(vet(&(quoted + "; COMMIT")).is_err());
        }
    }

    #[test]
    fn what_the_driver_takes_for_the_password_is_never_shown(before in text(URL, 3), after in text(URL, 3)) {
        for url in [
            format!("postgres://u:{before}HUSH{after}@h/d"),
            format!("postgres://u@h/d?{before}password=HUSH{after}"),
            format!("postgres://{before}?password=HUSH{after}"),
        ] {
            let shown = redact(&url);
            let all = format!("{shown} {:?}", Database::new(&url, "").err());
            let is_secret = password(&url).is_some_and(|password| password.contains("HUSH"));
            prop_assert!(!(is_secret && all.contains("HUSH")), "{url}: {all}");
            prop_assert_eq!(password(&shown), None, "{}", url);
        }
    }
}
