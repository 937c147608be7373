//! Headless Chromium, driven over WebDriver.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use betroth_harness::http::{Answer, Http};
use betroth_harness::{wait_for, wait_until};
use serde_json::{Value, json};
use tempfile::TempDir;

/// Ends the driver and the browser when its input closes, however the test ends.
const KEEPER: &str = "chromedriver --port=0 & read -r _; kill -KILL 0";
const FLAGS: [&str; 9] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*",
];

pub struct Browser {
    driver: Http,
    session: String,
    keeper: Child,
    _dir: TempDir,
}

impl Browser {
    pub fn start() -> Browser {
        super::succeed(Command::new("chromedriver").arg("--version"));
        let dir = tempfile::tempdir().unwrap();
        let log = dir.path().join("log");
        let mut keeper = Command::new("sh");
        keeper.args(["-c", KEEPER]).env("TMPDIR", dir.path()).process_group(0);
        keeper.stdin(Stdio::piped()).stdout(File::create(&log).unwrap()).stderr(Stdio::null());
        let keeper = keeper.spawn().unwrap();
        let port = wait_for("chromedriver listens", || {
            let log = fs::read_to_string(&log).ok()?;
            log.split_once("successfully on port ")?.1.split_once('.')?.0.parse().ok()
        });
        let driver = Http::at(SocketAddr::from(([127, 0, 0, 1], port)));
        let mut browser = Browser { driver, session: String::new(), keeper, _dir: dir };

        let as_root = nix::unistd::geteuid().is_root().then_some("--no-sandbox");
        let wanted = json!({
            "acceptInsecureCerts": true,
            "goog:chromeOptions": { "args": Vec::from_iter(FLAGS.into_iter().chain(as_root)) },
            "goog:loggingPrefs": { "browser": "SEVERE" },
        });
        let answer =
            browser.driver.post("/session", json!({ "capabilities": { "alwaysMatch": wanted } }));
        browser.session = value(answer)["sessionId"].as_str().unwrap().to_owned();
        browser
    }

    fn post(&self, command: &str, body: Value) -> Answer {
        self.driver.post(&format!("/session/{}/{command}", self.session), body)
    }

    pub fn open(&self, url: &str) {
        value(self.post("url", json!({ "url": url })));
    }

    pub fn evaluate(&self, expression: &str) -> Value {
        value(
            self.post(
                "execute/sync",
                json!({ "script": format!("return {expression}"), "args": [] }),
            ),
        )
    }

    pub fn text(&self) -> String {
        self.evaluate("document.body.innerText").as_str().unwrap_or_default().to_owned()
    }

    #[track_caller]
    pub fn wait_to_see(&self, words: &str) {
        wait_until(&format!("the page says {words:?}"), || self.text().contains(words));
    }

    /// Waits until it is there to be clicked.
    #[track_caller]
    pub fn click(&self, label: &str) {
        let kinds = "self::a or self::button or self::option";
        self.act(&format!("//*[{kinds}][not(@disabled)][text()='{label}']"), "click", json!({}));
    }

    #[track_caller]
    pub fn type_in(&self, xpath: &str, text: &str) {
        self.act(xpath, "clear", json!({}));
        self.act(xpath, "value", json!({ "text": text }));
    }

    #[track_caller]
    fn act(&self, xpath: &str, verb: &str, body: Value) {
        wait_for(&format!("{xpath} takes {verb}"), || {
            let found = self.post("element", json!({ "using": "xpath", "value": xpath }));
            let element = found.body["value"].as_object().filter(|_| found.status == 200)?;
            let id = element.values().next()?.as_str()?;
            (self.post(&format!("element/{id}/{verb}"), body.clone()).status == 200).then_some(())
        });
    }

    /// No script has failed, and the security policy has had nothing to block.
    #[track_caller]
    pub fn assert_no_errors(&self) {
        let log = value(self.post("se/log", json!({ "type": "browser" })));
        let errors: Vec<_> =
            log.as_array().unwrap().iter().filter(|it| it["source"] != "network").collect();
        assert!(errors.is_empty(), "{errors:#?}");
    }
}

#[track_caller]
fn value(mut answer: Answer) -> Value {
    assert_eq!(answer.status, 200, "{}", answer.text);
    answer.body["value"].take()
}

impl Drop for Browser {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let page = json!({ "script": "return document.body.innerText", "args": [] });
            eprintln!("---- the page ----\n{}", self.post("execute/sync", page).text);
        }
        let _ = self.keeper.wait();
    }
}
