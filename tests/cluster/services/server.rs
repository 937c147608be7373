//! A server for the tests' service, in this process or in one of its own.

use std::process::{self, Child, Command, Stdio};
use std::time::Duration;
use std::{env, thread};

use betroth_client::services::{HandlerError, Offer, Request};
use betroth_client::{Client, Credentials, Transaction};
use betroth_harness::nodes::Cluster;
use betroth_harness::wait_until;
use serde_json::Value;

use crate::sdk_app::INSERT;

pub const SERVICE: &str = "ledger";
/// A server process is this program again, told to run one test, which then serves instead.
const HOST_TEST: &str = "services::kills::a_server_that_dies_aborts_its_caller";
const TEST_PID: &str = "BETROTH_TEST_PID";

/// Does side `b` of the move that the body names, and then what its first word says.
async fn handle(tx: &mut Transaction, request: Request) -> Result<Vec<u8>, HandlerError> {
    let id = String::from_utf8(request.body)?;
    tx.execute("b", INSERT, &[id.as_str().into()]).await?;
    match id.split(' ').next() {
        Some("fail") => return Err("the ledger says no".into()),
        Some("panic") => panic!("the test asked for it"),
        Some("hang") => std::future::pending().await,
        Some("die") => process::exit(9),
        _ => {}
    }
    Ok(format!("{} did {id}", request.caller).into())
}

pub async fn connect(cluster: &Cluster, node: usize) -> Client {
    Client::connect([cluster.nodes[node].address.to_string()]).await.unwrap()
}

/// Serves until the test ends, or the offer is stopped.
pub async fn serve(client: Client, workers: usize) -> Offer {
    let offer = client.offer(SERVICE, None).await.unwrap();
    for offer in vec![offer.clone(); workers] {
        tokio::spawn(async move { offer.serve(handle).await });
    }
    offer
}

/// The words that make this program run only `test`, as a child that ends with this process.
pub fn child_words(test: &str) -> Vec<String> {
    let (program, pid) = (env::current_exe().unwrap(), format!("{TEST_PID}={}", process::id()));
    ["env", &pid, program.to_str().unwrap(), test, "--exact"].map(String::from).into()
}

pub fn server_words() -> Vec<String> {
    child_words(HOST_TEST)
}

/// Whether this is such a child. If so, it now ends with the process that started the test.
pub fn is_child() -> bool {
    let Ok(pid) = env::var(TEST_PID) else { return false };
    thread::spawn(move || {
        while std::fs::exists(format!("/proc/{pid}")).unwrap() {
            thread::sleep(Duration::from_millis(200));
        }
        process::exit(0)
    });
    true
}

pub async fn serve_as_child() {
    let mut client = Client::builder(env::var("BETROTH_ENDPOINTS").unwrap().split(','));
    if let (Ok(ca), Ok(token)) = (env::var("BETROTH_TLS_CA"), env::var("BETROTH_TOKEN_FILE")) {
        let token = std::fs::read_to_string(token).unwrap();
        client = client.credentials(Credentials::from_ca_file(ca).unwrap().token(&token).unwrap());
    }
    serve(client.connect().await.unwrap(), 2).await;
    std::future::pending().await
}

/// Dropping it kills it.
pub struct Process(pub Child);

impl Process {
    pub fn server(endpoints: &[String]) -> Process {
        let words = server_words();
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).env("BETROTH_ENDPOINTS", endpoints.join(","));
        Process(command.stdout(Stdio::null()).spawn().unwrap())
    }

    /// `betroth service run`, whose standard output can be read once it has ended.
    pub fn supervisor(mut betroth: Command, name: &str, count: u32, words: &[String]) -> Process {
        betroth.args(["service", "run", name, "--json", "--workers", &count.to_string(), "--"]);
        Process(betroth.args(words).stdout(Stdio::piped()).spawn().unwrap())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// How `betroth service list` shows a service.
pub fn listed(cluster: &Cluster, name: &str) -> Value {
    let list = cluster.json(&["service", "list"]);
    let mut services = list["services"].as_array().unwrap().iter();
    services.find(|service| service["name"] == name).cloned().unwrap_or_default()
}

#[track_caller]
pub fn wait_until_listed(cluster: &Cluster, field: &str, count: u64) {
    wait_until(&format!("{field} is {count}"), || listed(cluster, SERVICE)[field] == count);
}
