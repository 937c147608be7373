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
}

pub fn plant(world: &World, plants: &[Plant]) -> Result<()> {
    let committed = world.ledgers[0].rows()?;
    let entries = journal::Reader::new(&world.journals).read()?;
    let mut victims = entries.iter().filter(|entry| {
        matches!(&entry.event, Event::Began { writes, .. } if writes.len() > 1)
            && committed.contains_key(&entry.attempt)
    });
    for plant in plants {
        let attempt = &victims.next().context("too little committed to plant in")?.attempt;
        match plant {
            Plant::Split => world.ledgers[0].erase(attempt)?,
            Plant::Lie => Journal::create(&world.journals.join(attempt))?
                .note(attempt, Event::Told(Word::Aborted, "planted".into())),
        }
        println!("planted {plant:?} in {attempt}");
    }
    Ok(())
}
