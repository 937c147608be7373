//! An order changes inventory in PostgreSQL, bills in MariaDB, and queues its shipping: all three,
//! or none. `docs/services.md` shows how to run it.

use std::env;

use anyhow::Context;
use betroth_client::mariadb::{self, mysql_async::prelude::Queryable};
use betroth_client::services::{HandlerError, Request};
use betroth_client::{Client, Transaction, postgres};
use serde_json::{Value, json};
use tokio::signal::unix::{SignalKind, signal};

const ORDER: &str = r#"{
  "type": "object",
  "properties": {
    "customer": { "type": "string", "maxLength": 100 },
    "item": { "type": "string" },
    "count": { "type": "integer", "minimum": 1, "maximum": 1000 }
  },
  "required": ["customer", "item", "count"]
}"#;
const TAKE: &str =
    "UPDATE stock SET count = count - $2 WHERE item = $1 AND count >= $2 RETURNING price * $2";
const CHARGE: &str =
    "UPDATE accounts SET balance = balance - ? WHERE customer = ? AND balance >= ?";

type Reply = Result<Vec<u8>, HandlerError>;

async fn order(tx: &Transaction, request: Request, inventory: &postgres::Connection) -> Reply {
    let order: Value = serde_json::from_slice(&request.body)?;
    let (item, count) = (order["item"].as_str(), order["count"].as_i64());
    tx.enlist("inventory", inventory).await?;
    let taken = inventory.query_opt(TAKE, &[&item, &count]).await?;
    let total: i64 = taken.ok_or("out of stock")?.get(0);

    let bill = json!({ "customer": order["customer"], "total": total });
    let billing = tx.start_call("billing", bill.to_string())?;
    tx.queue("shipping").enqueue(request.body).await?;
    billing.await?;
    Ok(bill.to_string().into())
}

async fn bill(tx: &Transaction, request: Request, billing: &mariadb::Connection) -> Reply {
    let bill: Value = serde_json::from_slice(&request.body)?;
    let (customer, total) = (bill["customer"].as_str(), bill["total"].as_u64());
    tx.enlist("billing", billing).await?;
    let mut connection = billing.lock().await?;
    connection.exec_drop(CHARGE, (total, customer, total)).await?;
    if connection.affected_rows() == 0 {
        return Err("the customer cannot pay".into());
    }
    Ok(Vec::new())
}

/// Serves both services, which could as well be two programs.
#[tokio::main]
pub async fn main() -> anyhow::Result<()> {
    let setting = |name: &'static str| env::var(name).context(name);
    let client = Client::connect(setting("BETROTH_ENDPOINTS")?.split(',')).await?;
    let inventory = postgres::Connection::connect(&setting("INVENTORY_URL")?).await?;
    let billing = mariadb::Connection::connect(&setting("BILLING_URL")?).await?;
    let orders = client.offer("order", Some(ORDER)).await?;
    let bills = client.offer("billing", None).await?;

    let (mut terminate, offer) = (signal(SignalKind::terminate())?, orders.clone());
    tokio::spawn(async move {
        terminate.recv().await;
        offer.stop();
    });
    let taking_orders = async {
        orders.serve(async |tx, request| order(tx, request, &inventory).await).await?;
        // Only now, since the last order needed it.
        bills.stop();
        Ok(())
    };
    let sending_bills = bills.serve(async |tx, request| bill(tx, request, &billing).await);
    tokio::try_join!(taking_orders, sending_bills)?;
    Ok(())
}
