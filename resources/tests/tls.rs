//! Each `sslmode`, against both servers, for a node's connections and for the SDK's.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use betroth_harness::fresh_address;
use betroth_harness::mariadb::MariaDb;
use betroth_harness::postgres::Postgres;
use betroth_resources::{Error, check, mariadb, postgres};
use tempfile::TempDir;

fn openssl(dir: &Path, name: &str, arguments: &str) {
    let arguments = format!(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={name} \
         -keyout {name}.key -out {name}.pem {arguments}"
    );
    let made = Command::new("openssl").current_dir(dir).args(arguments.split_whitespace()).output();
    let made = made.expect("run openssl");
    assert!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr));
}

/// Two authorities, and from the first a certificate for the client, one for the servers'
/// address, and one for another.
fn certificates() -> TempDir {
    let dir = tempfile::tempdir().unwrap();
    let (path, ip) = (dir.path(), fresh_address().ip());
    let signed = "-CA ours.pem -CAkey ours.key -addext basicConstraints=CA:FALSE";
    openssl(path, "ours", "");
    openssl(path, "theirs", "");
    openssl(path, "client", signed);
    openssl(path, "named", &format!("{signed} -addext subjectAltName=IP:{ip}"));
    openssl(path, "misnamed", &format!("{signed} -addext subjectAltName=DNS:other.invalid"));
    std::fs::set_permissions(path, PermissionsExt::from_mode(0o755)).unwrap();
    dir
}

async fn connect(url: &str) -> Result<(), Error> {
    let sdk = match url.starts_with("mysql") {
        true => mariadb::application::connect(url).await.map(drop),
        false => postgres::application::connect(url).await.map(drop),
    };
    let node = check(url).await.map(drop);
    assert_eq!(sdk.is_ok(), node.is_ok(), "{url}: {sdk:?} {node:?}");
    node
}

/// `url` logs in only over TLS, and `certified` only with a certificate.
async fn try_each_mode(dir: &Path, name: &str, url: &str, certified: &str) {
    let (dir, named) = (dir.display(), name == "named");
    for (options, works) in [
        (String::new(), true),
        ("sslmode=disable".into(), false),
        ("sslmode=allow".into(), true),
        ("sslmode=require".into(), true),
        (format!("sslmode=require&sslrootcert={dir}/theirs.pem"), false),
        (
            format!("sslmode=verify-ca&sslrootcert={dir}/ours.pem"),
            named || url.starts_with("postgres"),
        ),
        (format!("sslmode=verify-ca&sslrootcert={dir}/theirs.pem"), false),
        (format!("sslmode=verify-full&sslrootcert={dir}/ours.pem"), named),
        (format!("ssl-mode=VERIFY_IDENTITY&ssl-ca={dir}/ours.pem"), named),
        (format!("sslmode=verify-full&sslrootcert={dir}/absent.pem"), false),
        ("sslmode=verify-full".into(), false),
    ] {
        let result = connect(&format!("{url}?{options}")).await;
        assert_eq!(result.is_ok(), works, "{name} {options}: {result:?}");
    }
    assert!(connect(certified).await.is_err());
    let identity = format!("sslcert={dir}/client.pem&sslkey={dir}/client.key");
    connect(&format!("{certified}?{identity}")).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn postgresql_is_reached_as_each_mode_says() {
    let (dir, mut server) = (certificates(), Postgres::start());
    let (db, data) = (server.database("postgres"), server.data_dir());
    db.sql("CREATE ROLE secure SUPERUSER LOGIN; CREATE ROLE client SUPERUSER LOGIN");
    let refusal = connect(&format!("{}?sslmode=require", db.url())).await.unwrap_err();
    assert!(refusal.to_string().contains("has none"), "{refusal}");
    let rules = "hostnossl all postgres all trust\nhostssl all secure all trust\n\
                 hostssl all client all cert\n";
    std::fs::write(data.join("pg_hba.conf"), rules).unwrap();
    db.sql("ALTER SYSTEM SET ssl = on");
    db.sql("ALTER SYSTEM SET ssl_ca_file = 'ca.crt'");
    for name in ["named", "misnamed"] {
        let owner = std::fs::metadata(&data).map(|data| std::os::unix::fs::MetadataExt::uid(&data));
        let owner = owner.ok();
        for (from, to) in [
            (format!("{name}.pem"), "server.crt"),
            (format!("{name}.key"), "server.key"),
            ("ours.pem".into(), "ca.crt"),
        ] {
            std::fs::copy(dir.path().join(from), data.join(to)).unwrap();
            std::os::unix::fs::chown(data.join(to), owner, None).unwrap();
        }
        server.restart();
        try_each_mode(dir.path(), name, &db.url_as("secure"), &db.url_as("client")).await;
        connect(&db.url()).await.expect("prefer falls back where TLS is turned away");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn mariadb_is_reached_as_each_mode_says() {
    let dir = certificates();
    for name in ["named", "misnamed"] {
        let path = dir.path().display();
        let files = [("cert", name, "pem"), ("key", name, "key"), ("ca", "ours", "pem")];
        let options = files.map(|(what, name, end)| format!("--ssl-{what}={path}/{name}.{end}"));
        let server = MariaDb::start_with(fresh_address(), &options.each_ref().map(String::as_str));
        let db = server.new_database();
        db.sql("CREATE USER secure REQUIRE SSL; CREATE USER client REQUIRE X509");
        db.sql("GRANT ALL ON * TO secure, client");
        try_each_mode(dir.path(), name, &db.url_as("secure"), &db.url_as("client")).await;
    }
    let plain = MariaDb::start_with(fresh_address(), &["--skip-ssl"]);
    let url = plain.new_database().url();
    let refusal = connect(&format!("{url}?sslmode=require")).await.unwrap_err();
    assert!(refusal.to_string().contains("has none"), "{refusal}");
}
