//! Clusters with TLS and tokens.

use std::path::PathBuf;

use crate::nodes::{Cluster, Credentials};

impl Cluster {
    /// As [`Cluster::start`]. Its commands, and its nodes' `http`, show an operator's token.
    pub fn start_secure(binary: &str, count: usize) -> Cluster {
        let mut cluster = Cluster::formatted(binary, "64MiB");
        cluster.add_secure();
        cluster.start_all();
        (1..count).for_each(|_| cluster.add_secure());
        cluster.start_all();
        cluster
    }

    /// As [`Cluster::add`], with a certificate. For any but the first, the cluster must be running.
    pub fn add_secure(&mut self) {
        let (certs, is_first) = (self.certs(), self.nodes.is_empty());
        let name = format!("n{}", self.nodes.len() + 1);
        let file = |name: &str| certs.join(name).to_string_lossy().into_owned();
        let mut options = vec!["--tls-ca".to_owned(), file("ca.crt")];
        options.extend(["--tls-cert".to_owned(), file(&format!("{name}.crt"))]);
        options.extend(["--tls-key".to_owned(), file(&format!("{name}.key"))]);
        if is_first {
            self.json(&["cert", "ca", "--dir", &file("")]);
        } else {
            let (token, out) = (format!("join-{name}"), file(&format!("{name}.token")));
            self.json(&["token", "create", &token, "--role", "join", "--out", &out]);
            options.extend(["--join-token-file".to_owned(), out]);
        }
        self.add();
        let token_file = self.nodes[0].data_dir.join("operator.token");
        let node = self.nodes.last_mut().expect("it has just been added");
        node.options.extend(options);
        node.credentials = Some(Credentials { ca: certs.join("ca.crt"), token_file });
        let host = node.address.ip().to_string();
        self.json(&["cert", "node", &name, "--host", &host, "--dir", &file("")]);
    }

    /// The folder of the CA and the nodes' certificates.
    pub fn certs(&self) -> PathBuf {
        self.dir().join("certs")
    }

    /// Makes a token, and gives its secret. `options` are the rest of the command line.
    #[track_caller]
    pub fn token(&self, name: &str, role: &str, options: &[&str]) -> String {
        let made = self.json(&[&["token", "create", name, "--role", role], options].concat());
        made["token"].as_str().expect("a secret").to_owned()
    }
}
