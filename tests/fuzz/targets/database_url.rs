//! Database URLs: whatever the driver takes for the password is never shown. Nothing connects.
#![no_main]

use betroth_resources::postgres::{Database, redact};
use tokio_postgres::Config;

const SECRET: &str = "HUSH";

libfuzzer_sys::fuzz_target!(|text: &str| {
    // The secret stands in one place only, so that it can show only by leaking from there.
    let text = text.replace('H', "").replacen('!', SECRET, 1);
    for url in [text.clone(), format!("postgres://{text}"), format!("postgres://u@h/d?{text}")] {
        let shown = redact(&url);
        let refusal = Database::new(&url, "").err().map(|error| error.to_string());
        if password(&url).is_some_and(|password| password.contains(SECRET)) {
            assert!(!format!("{shown} {refusal:?}").contains(SECRET), "{url}: {shown} {refusal:?}");
        }
        assert_eq!(password(&shown), None, "{url}: {shown}");
    }
});

fn password(url: &str) -> Option<String> {
    Some(String::from_utf8_lossy(url.parse::<Config>().ok()?.get_password()?).into())
}
