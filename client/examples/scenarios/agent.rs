//! What each command does.

use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use betroth_client::locks::{Lock, LockClient, Mode, Wait};
use betroth_client::queues::Queue;
use betroth_client::{Client, Subordinate, Transaction};
use tokio::task::JoinSet;

use crate::connection::Connection;

#[derive(Default)]
pub struct Agent {
    endpoints: Vec<String>,
    client: Option<Client>,
    connections: HashMap<String, Rc<Connection>>,
    root: Option<Transaction>,
    subordinate: Option<Subordinate>,
    lock: Option<Lock>,
    servers: JoinSet<()>,
}

fn milliseconds(text: &str) -> Result<Duration> {
    Ok(Duration::from_millis(text.parse()?))
}

impl Agent {
    fn client(&self) -> Result<&Client> {
        self.client.as_ref().context("no client")
    }

    fn transaction(&self) -> Result<&Transaction> {
        self.root.as_ref().or(self.subordinate.as_deref()).context("no transaction")
    }

    fn connection(&self, resource: &str) -> Result<&Rc<Connection>> {
        self.connections.get(resource).context("no such connection")
    }

    fn queue<'a>(&'a self, name: &'a str) -> Result<Queue<'a>> {
        self.transaction().map(|tx| tx.queue(name)).or_else(|_| Ok(self.client()?.queue(name)))
    }

    /// Gives the field that follows `ok`, if there is one.
    pub async fn obey(&mut self, command: &[&str]) -> Result<Option<String>> {
        Ok(Some(match *command {
            ["context"] => self.transaction()?.context().await?,
            ["commit"] => self.root.take().context("no root")?.commit().await?.tid.to_string(),
            ["state", tid] => self.client()?.state(tid.parse()?).await?.to_string(),
            ["dequeue", queue] => match self.queue(queue)?.dequeue(Duration::ZERO).await? {
                Some(delivery) => String::from_utf8(delivery.message.body)?,
                None => return Ok(None),
            },
            ["lock", name] => {
                let locks = LockClient::new(&self.endpoints)?;
                let session = locks.session(Duration::from_secs(10)).await?;
                self.lock.insert(session.lock(name, Mode::EX, Wait::No).await?).token().to_string()
            }
            ["call", service, text] => {
                String::from_utf8(self.transaction()?.call(service, text).await?)?
            }
            _ => return self.obey_silently(command).await.map(|()| None),
        }))
    }

    async fn obey_silently(&mut self, command: &[&str]) -> Result<()> {
        match *command {
            ["connect", endpoints, search] => {
                *self = Agent::default();
                self.endpoints = endpoints.split(',').map(String::from).collect();
                let builder = Client::builder(&self.endpoints);
                self.client = Some(builder.search_timeout(milliseconds(search)?).connect().await?);
            }
            ["open", resource, url] => {
                self.connections.insert(resource.into(), Rc::new(Connection::open(url).await?));
            }
            ["begin", timeout] => {
                self.root = Some(self.client()?.begin_with_timeout(milliseconds(timeout)?).await?);
            }
            ["attach", context] => self.subordinate = Some(self.client()?.attach(context).await?),
            [verb @ ("enlist" | "enlist-read-only"), resource] => {
                let (tx, read_only) = (self.transaction()?, verb != "enlist");
                self.connection(resource)?.enlist(tx, resource, read_only).await?;
            }
            ["sql", resource, sql] => self.connection(resource)?.run(sql).await?,
            ["rollback-only"] => self.transaction()?.set_rollback_only(),
            ["done"] => self.subordinate.take().context("no subordinate")?.done().await?,
            ["abort"] => match self.root.take() {
                Some(root) => root.abort().await?,
                None => self.subordinate.take().context("no transaction")?.abort().await?,
            },
            ["enqueue", queue, text] => _ = self.queue(queue)?.enqueue(text).await?,
            ["unlock"] => self.lock.take().context("no lock")?.release().await?,
            ["offer", service, resource] => self.offer(service, resource, None).await?,
            ["offer", service, resource, next] => self.offer(service, resource, Some(next)).await?,
            _ => bail!("no such command: {command:?}"),
        }
        Ok(())
    }

    async fn offer(&mut self, service: &str, resource: &str, next: Option<&str>) -> Result<()> {
        let offer = self.client()?.offer(service, None).await?;
        let connection = self.connection(resource)?.clone();
        let (resource, next) = (resource.to_owned(), next.map(String::from));
        self.servers.spawn_local(async move {
            let served = offer.serve(async |tx, request| {
                let text = String::from_utf8(request.body)?;
                connection.enlist(tx, &resource, false).await?;
                connection.run(&format!("INSERT INTO moves VALUES ('{text}')")).await?;
                if let Some(next) = &next {
                    tx.call(next, text.as_str()).await?;
                }
                Ok(text.into())
            });
            if let Err(error) = served.await {
                eprintln!("the service has stopped: {error}");
            }
        });
        Ok(())
    }
}
