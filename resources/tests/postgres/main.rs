//! PostgreSQL as a resource, against real servers.

mod check;
mod finishing;
mod identity;
mod pgbouncer;
mod preparing;
mod site;
mod sql;
