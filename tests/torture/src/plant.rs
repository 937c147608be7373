//! Falsifies a finished run, as a broken cluster would have left it.

use anyhow::{Context, Result};

use crate::journal::{self, Event, Journal, Word};
use crate::world::World;

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Plant {
    /// Take a committed transaction's rows out of one database
    Split,
    /// Have an application hear that a committed transaction aborted
    Lie,
    /// Put a message that has arrived into PostgreSQL again
    Repeated,
}

pub fn plant(world: &World, plants: &[Plant]) -> Result<()> {
    let committed = world.ledgers[0].rows()?;
    let arrivals = world.ledgers[0].arrivals()?;
    let entries = journal::Reader::new(&world.journals).read()?;
    let mut victims = entries.iter().filter(|entry| {
        matches!(&entry.event, Event::Began { writes, style, .. } if writes.len() > 1 && !style.sends())
            && committed.contains_key(&entry.attempt)
    });
    for plant in plants {
        let attempt = match plant {
            Plant::Repeated => arrivals.iter().find(|name| committed.contains_key(*name)),
            _ => victims.next().map(|entry| &entry.attempt),
        };
        let attempt = attempt.context("too little committed to plant in")?;
        match plant {
            Plant::Split => world.ledgers[0].erase(attempt)?,
            Plant::Repeated => world.ledgers[0].deliver(attempt)?,
            Plant::Lie => Journal::create(&world.journals.join(attempt))?
                .note(attempt, Event::Told(Word::Aborted, "planted".into())),
        }
        println!("planted {plant:?} in {attempt}");
    }
    Ok(())
}
