//! `betroth bench transfer`.
//!
//! Both ways use the same connections and the same statements, and make four round trips to each
//! database, to both at once. Each client has an account of its own, so none waits for a row lock.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use betroth_client::Client;
use betroth_client::postgres::Connection;
use betroth_resources::postgres::application::explain;
use serde_json::json;
use tokio::try_join;
use tokio_postgres::Statement;

use super::load::{Ended, HEADINGS, Load, Size, Tally, WARM_UP, Worker, drained};
use crate::cli::accounts::{Accounts, scratch_name};
use crate::cli::admin::{self, Admin};
use crate::cli::exit::{Failure, after_cleanup};
use crate::cli::interrupt::Interrupt;
use crate::cli::output::{Output, counted, table};
use crate::cli::resource;

/// Short enough for a noisy neighbour to hit both ways, and long beside one transaction.
const ROUND: Duration = Duration::from_millis(500);
/// Left for the nodes' own sweeps.
const SPARE_CONNECTIONS: i64 = 4;

#[derive(clap::Args)]
pub struct Args {
    /// Two PostgreSQL resources
    #[arg(long, value_name = "A,B", value_parser = two_names)]
    resources: [String; 2],
    #[command(flatten)]
    size: Size,
    /// Reach a resource at this URL. By default it is the registered one, with the password in
    /// PGPASSWORD if it needs one
    #[arg(long, value_name = "RESOURCE=URL")]
    url: Vec<String>,
}

fn two_names(text: &str) -> Result<[String; 2], &'static str> {
    match text.split(',').map(str::trim).collect::<Vec<_>>()[..] {
        [a, b] if a != b && !a.is_empty() && !b.is_empty() => Ok([a, b].map(String::from)),
        _ => Err("expected the names of two different resources, such as orders,billing"),
    }
}

#[derive(Clone, Copy)]
enum Way {
    Betroth,
    ByHand,
}

struct Teller {
    client: Client,
    resources: Arc<[String; 2]>,
    sides: [Side; 2],
    account: i32,
    /// How many of its transfers committed, either way.
    moved: i64,
}

struct Side {
    connection: Connection,
    update: Statement,
    prepare: String,
    commit: String,
}

impl Side {
    async fn open(accounts: &Accounts, account: i32) -> anyhow::Result<Side> {
        let connection = Connection::new(accounts.connect().await?);
        let update = connection.prepare(&accounts.update_sql()).await.map_err(explain)?;
        let gid = format!("{}_{account}", accounts.table);
        let [prepare, commit] =
            ["PREPARE TRANSACTION", "COMMIT PREPARED"].map(|verb| format!("{verb} '{gid}'"));
        Ok(Side { connection, update, prepare, commit })
    }
}

impl Teller {
    async fn update(&self) -> anyhow::Result<()> {
        let add = async |side: &Side, amount: i64| {
            side.connection.execute(&side.update, &[&amount, &self.account]).await
        };
        try_join!(add(&self.sides[0], -1), add(&self.sides[1], 1)).map_err(explain)?;
        Ok(())
    }

    async fn through_betroth(&self) -> anyhow::Result<Ended> {
        let ([a, b], [name_a, name_b]) = (&self.sides, &*self.resources);
        let tx = self.client.begin().await.map_err(Failure::from)?;
        let enlisted =
            try_join!(tx.enlist(name_a, &a.connection), tx.enlist(name_b, &b.connection));
        if let Err(error) = enlisted {
            return Ended::of(tx.abort().await.and(Err(error)));
        }
        self.update().await?;
        Ended::of(tx.commit().await.map(drop))
    }

    async fn by_hand(&self) -> anyhow::Result<Ended> {
        let [a, b] = &self.sides;
        let on_both = async |on_a: &str, on_b: &str| {
            try_join!(a.connection.batch_execute(on_a), b.connection.batch_execute(on_b))
                .map_err(explain)
        };
        on_both("BEGIN", "BEGIN").await?;
        self.update().await?;
        on_both(&a.prepare, &b.prepare).await?;
        on_both(&a.commit, &b.commit).await?;
        Ok(Ended::Committed)
    }
}

impl Worker for Teller {
    type Way = Way;

    async fn transact(&mut self, way: Way) -> anyhow::Result<Ended> {
        let ended = match way {
            Way::Betroth => self.through_betroth().await?,
            Way::ByHand => self.by_hand().await?,
        };
        self.moved += i64::from(matches!(ended, Ended::Committed));
        Ok(ended)
    }
}

pub async fn run(args: Args, endpoints: &[String], out: Output) -> anyhow::Result<()> {
    let (scratch, size) = (scratch_name("bench"), args.size);
    let [url_a, url_b] = urls(&args, &Admin::new(endpoints)).await?;
    let books = [
        Accounts::at(&url_a, format!("{scratch}_a")).await?,
        Accounts::at(&url_b, format!("{scratch}_b")).await?,
    ];
    check_room(&books, size.clients.into()).await?;
    let client = admin::session(endpoints).await?;
    let (resources, mut load) = (Arc::new(args.resources), Load::new());

    let mut interrupt = Interrupt::catch()?;
    let measured = interrupt.or(async {
        for accounts in &books {
            accounts.create(size.clients.into(), 0).await?;
        }
        for account in 0..size.clients.into() {
            let (a, b) = try_join!(Side::open(&books[0], account), Side::open(&books[1], account))?;
            let (client, resources) = (client.clone(), resources.clone());
            load.workers.push(Teller { client, resources, sides: [a, b], account, moved: 0 });
        }
        let tallies = measure(&mut load, size.seconds).await?;
        check_books(&books, &load.workers).await?;
        Ok(tallies)
    });
    let measured = measured.await;
    load.wind_down().await;
    client.close().await;
    let removed = Accounts::remove_all(&books, |gid| gid.starts_with(&scratch)).await;
    let [betroth, floor] = after_cleanup(measured, removed)?;

    let ratio = betroth.per_second() / floor.per_second();
    out.text(format_args!(
        "{}, {:?} each way, from {} to {}\n",
        counted(size.clients.into(), "client"),
        size.seconds,
        resources[0],
        resources[1]
    ));
    out.text(table(&HEADINGS, [betroth.row("Betroth"), floor.row("Floor: no coordinator")]));
    out.text(format_args!(
        "\nBetroth ran at {:.0}% of the floor. The books balance.",
        ratio * 100.0
    ));
    let mut object = json!({ "clients": size.clients, "seconds": size.seconds.as_secs_f64() });
    betroth.add_to(&mut object, "");
    floor.add_to(&mut object, "floor_");
    object["ratio"] = ((ratio * 1000.0).round() / 1000.0).into();
    out.object(object);
    Ok(())
}

async fn urls(args: &Args, admin: &Admin) -> anyhow::Result<[String; 2]> {
    let mut given = BTreeMap::new();
    for text in &args.url {
        // Not left to the parser, whose complaint would quote the password.
        let named = |(name, _): &(&str, &str)| args.resources.iter().any(|known| known == name);
        let wrong = || Failure::usage("write --url as RESOURCE=URL, with a name from --resources");
        given.extend([text.split_once('=').filter(named).ok_or_else(wrong)?]);
    }
    let registered = resource::list(admin).await?;
    let url = |name: &str| match registered.iter().find(|resource| resource.name == name) {
        Some(resource) if resource.kind == "postgresql" => {
            Ok(given.get(name).copied().unwrap_or(&resource.url).to_owned())
        }
        Some(_) => Err(Failure::new("refused", format!("{name} is not a PostgreSQL database"))),
        None => {
            let message = format!("there is no resource {name:?}; see `betroth resource list`");
            Err(Failure::new("not_found", message))
        }
    };
    Ok([url(&args.resources[0])?, url(&args.resources[1])?])
}

/// Running a server out of either would fail the run halfway, and hurt its other users.
async fn check_room(books: &[Accounts; 2], clients: i64) -> anyhow::Result<()> {
    let rooms = [books[0].room().await?, books[1].room().await?];
    let each = if rooms[0].server == rooms[1].server { 2 } else { 1 };
    for (accounts, room) in books.iter().zip(rooms) {
        for (setting, limit, spare) in [
            ("max_connections", room.connections, SPARE_CONNECTIONS),
            ("max_prepared_transactions", room.prepared_transactions, 0),
        ] {
            let fit = ((limit.setting - limit.taken - spare) / each).max(0);
            if clients > fit {
                let needed = limit.taken + spare + clients * each;
                bail!(
                    "{} has room for {fit} clients, not {clients}; lower --clients, or raise \
                     {setting} from {} to {needed} or more",
                    accounts.place,
                    limit.setting
                );
            }
        }
    }
    Ok(())
}

async fn measure(load: &mut Load<Teller>, length: Duration) -> anyhow::Result<[Tally; 2]> {
    let mut ways = [Way::Betroth, Way::ByHand];
    for way in ways {
        load.round(way, WARM_UP, &mut Tally::new()).await?;
    }
    let mut tallies = [Tally::new(), Tally::new()];
    // They go first in turn, and equally often, so that a steady drift favours neither.
    let rounds = (length.div_duration_f64(ROUND).ceil() as u32).next_multiple_of(2);
    for _ in 0..rounds {
        for way in ways {
            load.round(way, length / rounds, &mut tallies[way as usize]).await?;
        }
        ways.reverse();
    }
    tallies.iter().try_for_each(Tally::check_any_committed)?;
    Ok(tallies)
}

/// Each account must show exactly the transfers that its client was told had committed.
async fn check_books(books: &[Accounts; 2], tellers: &[Teller]) -> anyhow::Result<()> {
    for (accounts, sign) in books.iter().zip([-1, 1]) {
        let idle = drained(async || Ok(accounts.prepared().await?.is_empty())).await?;
        ensure!(idle, "branches are still prepared in {}", accounts.place);
        let balances = accounts.balances().await?;
        for Teller { account, moved, .. } in tellers {
            let found = balances.get(*account as usize).context("an account has vanished")?;
            ensure!(
                *found == sign * moved,
                "THE BOOKS ARE WRONG: account {account} in {} holds {found}, not {}",
                accounts.place,
                sign * moved
            );
        }
    }
    Ok(())
}
