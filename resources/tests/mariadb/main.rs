//! MariaDB as a resource, on real servers.

mod branches;
mod check;
mod handover;
mod site;
mod sql;
