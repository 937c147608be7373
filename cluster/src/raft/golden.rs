//! The bytes of everything that Raft stores, against `golden.hex`.
//!
//! Released nodes have stored those bytes, so never change a line of that file. To add a line for a
//! new variant, run this test with `BETROTH_NEW_GOLDEN=1`. Neighbouring fields have different
//! values here, so that swapping two of them shows.

use std::fmt::Debug;
use std::path::Path;
use std::sync::Arc;
use std::{env, fs};

use betroth_types::{
    ClusterId, Epoch, ExtentId, Incarnation, LockSession, LockSessionId, LogId, Member, NodeId,
    SessionChange, Tenure, WriterId, codec,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::stored::{Change, Id, Image, Payload, Roster};
use crate::catalog::{
    AuditEntry, Base, Catalog, Command, ContextKey, Forward, FoundLog, FreeExtents, Grant, Holding,
    Leaving, Log, Node, Peer, Queue, QueueChange, QueueLog, QueueSettings, Resource, ResourceKind,
    Role, Scopes, Service, ServiceChange, Token, TokenChange, Tokens, VolumeFacts, Writer,
};

const CLUSTER: ClusterId = ClusterId(0x0102_0304_0506_0708);
const NODE: NodeId = NodeId(2);
const MEMBER: Member = Member { node: NODE, incarnation: Incarnation(3) };
const LOG: LogId = LogId(4);
const TENURE: Tenure = Tenure { epoch: Epoch(5), number: 6 };
const WRITER: WriterId = WriterId(7);
const SESSION: LockSessionId = LockSessionId(8);
const ID: Id = Id { term: 9, node: 10, index: 11 };
const DATA_DIR_ID: u128 = (1 << 100) + 12;

/// The value's line of the file.
fn line<T: Serialize + DeserializeOwned + PartialEq + Debug>(name: &str, value: T) -> String {
    let bytes = codec::encode(&value);
    assert_eq!(codec::decode::<T>(&bytes), Ok(value), "{name} does not decode to itself");
    let digits: Vec<String> = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
    format!("{name} {}", digits.concat())
}

/// A line for each variant of an enum. It does not compile if one is left out.
macro_rules! variants {
    ($kind:ident: $($variant:ident $fields:tt,)*) => {{
        let _exhaustive = |value: $kind| match value {
            $($kind::$variant { .. } => {})*
        };
        vec![$(
            line(concat!(stringify!($kind), "::", stringify!($variant)), $kind::$variant $fields)
        ),*]
    }};
}

fn commands() -> Vec<String> {
    variants! { Command:
        Found { cluster: CLUSTER, epoch: Epoch(5), extents: 300, max_logs: 64, max_nodes: 32 },
        Register {
            name: "n2".into(),
            address: "client:1".into(),
            peer_address: "peer:2".into(),
            data_dir_id: DATA_DIR_ID,
        },
        Enter {
            node: NODE,
            after: Incarnation(3),
            address: "client:1".into(),
            peer_address: "peer:2".into(),
            writer: WRITER,
            site: vec![13, 255],
        },
        MarkDown { member: MEMBER },
        Grant { log: LOG, holder: MEMBER, after: Some(TENURE) },
        Activate { log: LOG, tenure: TENURE },
        Claim { log: LOG, tenure: TENURE, upto_ordinal: 14, urgent: true },
        Release { log: LOG, tenure: TENURE, below_ordinal: 15 },
        Drained { log: LOG, tenure: TENURE },
        WriterDrained { writer: WRITER },
        AddResource { name: "orders".into(), kind: database() },
        RemoveResource { name: "orders".into(), added: 16 },
        AddPeer { name: "west".into(), peer: peer() },
        RemovePeer { cluster: CLUSTER },
        UpdateResource { name: "orders".into(), from: resource(), to: ResourceKind::Manager },
        Drain { member: MEMBER },
        Remove { node: NODE },
        RegisterWitness {
            name: "w".into(),
            peer_address: "peer:2".into(),
            data_dir_id: DATA_DIR_ID,
        },
        ReleaseQuarantine { writer: WRITER },
        Grow { extents: 400 },
        Restore { logs: vec![found_log()] },
        LockSession(SessionChange::EndView { view: 17 }),
        Token(TokenChange::Revoke { digest: [18; 32] }),
        Service(ServiceChange::Remove { name: "billing".into(), added: 19 }),
        Queue(QueueChange::DeleteTopic { name: "news".into() }),
        Keep {
            log: LOG,
            tenure: TENURE,
            serial: 20,
            extents: [ExtentId(21)].into(),
            below_ordinal: 22,
            snapshot_extents: 23,
        },
    }
}

fn changes() -> Vec<String> {
    let sessions = variants! { SessionChange:
        Open { session: SESSION, home: MEMBER, ttl_ms: 10_000 },
        Move { session: SESSION, home: MEMBER, attempt: 24 },
        Close { session: SESSION, attempt: 24 },
        EndView { view: 17 },
        Guard { session: SESSION, home: MEMBER, log: LOG, tenure: TENURE },
    };
    let tokens = variants! { TokenChange:
        Create {
            digest: [18; 32],
            token: token(),
            context_key: ContextKey([25; 32]),
            replace: true,
        },
        Revoke { digest: [18; 32] },
        Audit(audit_entry()),
    };
    let services = variants! { ServiceChange:
        Offer { name: "billing".into(), schema: Some("{}".into()) },
        Remove { name: "billing".into(), added: 19 },
    };
    let queues = variants! { QueueChange:
        Create { name: "work".into(), settings: settings() },
        Update { name: "work".into(), revision: 26, settings: settings() },
        Delete { log: LOG, tenure: TENURE },
        SetTopic { name: "news".into(), queues: ["work".to_owned()].into() },
        DeleteTopic { name: "news".into() },
        Restore {
            log: LOG,
            queue: Some(("work".into(), settings())),
            deleted_upto: Some(TENURE),
            kept: [ExtentId(21)].into(),
        },
    };
    [sessions, tokens, services, queues].concat()
}

/// The enums that the commands and the catalog hold.
fn fields() -> Vec<String> {
    let kinds = variants! { ResourceKind:
        Database { url: "postgres://db".into(), identity: "identity".into(), allow_sql: true },
        Manager {},
    };
    let roles = variants! { Role: Join {}, ReadOnly {}, Application {}, Operator {}, };
    let leavings = variants! { Leaving: Drain {}, Remove {}, };
    [kinds, roles, leavings].concat()
}

fn journal() -> Vec<String> {
    let changes = variants! { Change:
        Vote { term: 9, node: 10, committed: true },
        Append(ID, Payload::Blank),
        Truncate(11),
        Purge(ID),
        Committed(Some(ID)),
    };
    let payloads = variants! { Payload:
        Blank {},
        Command(Command::Grow { extents: 400 }),
        Roster(roster()),
    };
    [changes, payloads].concat()
}

fn image() -> Image {
    let roster_id = Some(Id { index: 1, ..ID });
    Image { last: Some(ID), roster_id, roster: roster(), catalog: Arc::new(catalog()) }
}

fn roster() -> Roster {
    Roster { voters: vec![[1].into(), [1, 2].into()], nodes: [1, 2, 3].into() }
}

/// No collection in it is empty, and no option is `None`.
fn catalog() -> Catalog {
    let volume =
        VolumeFacts { cluster: CLUSTER, epoch: Epoch(5), extents: 43, max_logs: 64, max_nodes: 32 };
    let session =
        LockSession { home: MEMBER, attempt: 24, ttl_ms: 10_000, guards: Some((LOG, TENURE)) };
    let tokens = Tokens {
        live: Arc::new([([18; 32], token())].into()),
        revoked: Arc::new([[27; 32]].into()),
        context_key: Some(ContextKey([25; 32])),
        audit: Arc::new([audit_entry()].into()),
    };
    let service = Service { schema: Some("{}".into()), added: 19 };
    let queue = Queue { log: LOG, settings: settings(), revision: 26 };
    Catalog {
        version: 1000,
        volume: Some(volume),
        view: 17,
        nodes: [(NODE, node())].into(),
        last_node: NodeId(28),
        logs: [(LOG, log())].into(),
        writers: [(WRITER, Writer { node: NODE, site: vec![13, 255] })].into(),
        free: free_extents(),
        resources: [("orders".to_owned(), resource())].into(),
        peers: [("west".to_owned(), peer())].into(),
        lock_sessions: [(SESSION, session)].into(),
        tokens,
        services: [("billing".to_owned(), service)].into(),
        queues: [("work".to_owned(), queue)].into(),
        topics: [("news".to_owned(), ["work".to_owned()].into())].into(),
    }
}

fn node() -> Node {
    Node {
        name: "n2".into(),
        address: "client:1".into(),
        peer_address: "peer:2".into(),
        data_dir_id: DATA_DIR_ID,
        log: LOG,
        incarnation: Incarnation(3),
        up: true,
        writer: Some(WRITER),
        leaving: Some(Leaving::Remove),
        witness: false,
    }
}

fn log() -> Log {
    let active = Grant { tenure: TENURE, holder: MEMBER, writer: WRITER };
    let holding =
        Holding { writer: WRITER, first_ordinal: 29, extents: vec![ExtentId(30)], drained: true };
    let queue = QueueLog {
        name: Some("work".into()),
        deleted_upto: Some(Tenure { number: 1, ..TENURE }),
        kept: [ExtentId(21)].into(),
        kept_by: Some((TENURE, 20)),
        snapshot_extents: 23,
    };
    Log {
        owner: Some(NODE),
        left_by: Some("n1".into()),
        newest: Some(Grant { tenure: Tenure { number: 31, ..TENURE }, ..active }),
        active: Some(active),
        tenures: [(TENURE, holding)].into(),
        queue: Some(queue),
    }
}

/// Its fields are private, so it is decoded, and the order of its extents shows which is which.
fn free_extents() -> FreeExtents {
    let bytes = codec::encode(&(vec![40_u32], vec![39_u32], 41_u32, 43_u32));
    let free: FreeExtents = codec::decode(&bytes).unwrap();
    assert_eq!(Vec::from_iter(free.iter()), [40, 39, 41, 42].map(ExtentId));
    free
}

fn found_log() -> FoundLog {
    let base = Base { tenure: TENURE, first_ordinal: 29, extents: vec![ExtentId(30)] };
    FoundLog { log: LOG, owner: "n2".into(), base: Some(base), stamped: vec![ExtentId(33)] }
}

fn database() -> ResourceKind {
    ResourceKind::Database {
        url: "postgres://db".into(),
        identity: "identity".into(),
        allow_sql: true,
    }
}

fn resource() -> Resource {
    Resource { kind: database(), added: 16 }
}

fn peer() -> Peer {
    Peer { cluster: CLUSTER, endpoints: vec!["west:1".into()] }
}

fn settings() -> QueueSettings {
    QueueSettings {
        quota_bytes: 1 << 33,
        max_attempts: Some(34),
        backoff_ms: 35,
        max_backoff_ms: 36,
        dead_letter: Some("dead".into()),
        forward_to: Some(Forward { peer: "west".into(), queue: "in".into() }),
    }
}

fn token() -> Arc<Token> {
    let scopes = Scopes {
        resources: vec!["orders".into()],
        queues: vec!["work".into()],
        services: vec!["billing".into()],
        lock_prefixes: vec!["jobs/".into()],
    };
    Arc::new(Token {
        name: "shop".into(),
        role: Role::Application,
        scopes,
        created_by: "operator".into(),
        created_wall_ms: 37,
        expires_wall_ms: Some(38),
    })
}

fn audit_entry() -> Arc<AuditEntry> {
    Arc::new(AuditEntry {
        wall_ms: 37,
        node: "n2".into(),
        by: "operator".into(),
        action: "queue create".into(),
        subject: "work".into(),
    })
}

#[test]
fn what_raft_stores_keeps_its_bytes() {
    let lines = [commands(), changes(), fields(), journal(), vec![line("Image", image())]].concat();
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/raft/golden.hex");
    if env::var_os("BETROTH_NEW_GOLDEN").is_some_and(|value| value == "1") {
        fs::write(&path, lines.join("\n") + "\n").unwrap();
    }
    let golden = fs::read_to_string(&path).expect("read golden.hex");
    for (found, stored) in lines.iter().zip(golden.lines()) {
        assert_eq!(found, stored);
    }
    assert_eq!(lines.len(), golden.lines().count());
}
