//! A namespace for each node, on a bridge in the driver's own, and cuts between them.
//!
//! The applications and the databases share the driver's namespace, which has no way out.

use std::net::{Ipv4Addr, SocketAddr};
use std::process::Command;

use anyhow::{Context, Result, ensure};

pub const NODES: usize = 3;
const CLIENT_PORT: u16 = 7401;
const PEER_PORT: u16 = 7501;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Host {
    Applications,
    Node(usize),
    Database(usize),
}

impl Host {
    pub fn ip(self) -> Ipv4Addr {
        let last = match self {
            Host::Applications => 1,
            Host::Node(index) => 11 + index,
            Host::Database(index) => 101 + index,
        };
        Ipv4Addr::new(192, 0, 2, last as u8)
    }

    /// What goes before a command to run it on this host.
    pub fn wrapper(self) -> Vec<String> {
        let Host::Node(index) = self else { return Vec::new() };
        ["ip", "netns", "exec", &format!("n{}", index + 1)].map(String::from).into()
    }

    fn run(self, program: &str, arguments: &[&str]) -> Result<String> {
        let wrapper = self.wrapper();
        let words = wrapper.iter().map(String::as_str).chain([program]);
        let words: Vec<_> = words.chain(arguments.iter().copied()).collect();
        let output = Command::new(words[0]).args(&words[1..]).output().context(words.join(" "))?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "{}: {complaint}", words.join(" "));
        Ok(String::from_utf8(output.stdout)?)
    }

    fn configure(self, line: &str) -> Result<()> {
        self.run("ip", &line.split(' ').collect::<Vec<_>>()).map(drop)
    }
}

pub fn client_address(node: usize) -> SocketAddr {
    (Host::Node(node).ip(), CLIENT_PORT).into()
}

pub fn peer_address(node: usize) -> SocketAddr {
    (Host::Node(node).ip(), PEER_PORT).into()
}

pub fn build(databases: usize) -> Result<()> {
    let hub = Host::Applications;
    hub.configure("link set lo up")?;
    // Left to itself, a bridge changes its address as ports are added.
    hub.configure("link add name hub address 02:00:00:00:00:01 up type bridge")?;
    for host in [hub].into_iter().chain((0..databases).map(Host::Database)) {
        hub.configure(&format!("address add {}/24 dev hub", host.ip()))?;
    }
    for index in 0..NODES {
        let (node, name) = (Host::Node(index), format!("n{}", index + 1));
        hub.configure(&format!("netns add {name}"))?;
        hub.configure(&format!("link add name {name} type veth peer name eth0 netns {name}"))?;
        hub.configure(&format!("link set {name} master hub up"))?;
        node.configure(&format!("address add {}/24 dev eth0", node.ip()))?;
        node.configure("link set eth0 up")?;
        node.configure("link set lo up")?;
    }
    Ok(())
}

/// Packets to lose.
#[derive(Clone, Copy, Debug)]
pub struct Flow {
    pub from: Host,
    pub to: Host,
    /// Only those of connections that `from` dialed. Those that `to` dialed keep working.
    pub dialed_only: bool,
}

impl Flow {
    pub fn both_ways(one: Host, other: Host) -> [Flow; 2] {
        [(one, other), (other, one)].map(|(from, to)| Flow { from, to, dialed_only: false })
    }
}

/// Each flow has a table of its own, so cuts can overlap. It is at the receiver, so that the
/// sender's kernel gives no hint.
pub struct Cut(Vec<(Host, String)>);

impl Cut {
    pub fn make(name: &str, flows: &[Flow]) -> Result<Cut> {
        let mut tables = Vec::new();
        for (index, Flow { from, to, dialed_only }) in flows.iter().enumerate() {
            let table = format!("{name}_{index}");
            let port = if *dialed_only { format!("tcp dport {PEER_PORT}") } else { String::new() };
            let rule = format!("ip saddr {} ip daddr {} {port} counter drop", from.ip(), to.ip());
            let chain = format!("chain input {{ type filter hook input priority 0; {rule}; }}");
            to.run("nft", &[&format!("table ip {table} {{ {chain}; }}")])?;
            tables.push((*to, table));
        }
        Ok(Cut(tables))
    }

    /// Gives the number of packets that were lost.
    pub fn heal(self) -> Result<u64> {
        let mut lost = 0;
        for (host, table) in self.0 {
            let listing = host.run("nft", &["list", "table", "ip", &table])?;
            let count = listing.split_whitespace().skip_while(|word| *word != "packets").nth(1);
            lost += count.context("find the counter in nft's listing")?.parse::<u64>()?;
            host.run("nft", &["delete", "table", "ip", &table])?;
        }
        Ok(lost)
    }
}
