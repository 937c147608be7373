//! A first look at the command line, which may lack required flags until the settings are added.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use clap::{Arg, Command};

use super::as_parsed;

pub(super) struct Line<'a> {
    pub words: Vec<OsString>,
    /// The innermost command that it names, and the way there.
    pub command: &'a Command,
    pub path: Vec<&'a str>,
    /// Each flag, with its first value.
    given: Vec<(&'a Arg, OsString)>,
    /// The index of the word after the command's name.
    options_at: usize,
}

impl<'a> Line<'a> {
    /// Whatever makes no sense is passed over, for clap to complain of. `grammar` must be built.
    pub fn scan(grammar: &'a Command, words: Vec<OsString>) -> Line<'a> {
        let options_at = words.len().min(1);
        let mut line =
            Line { words, command: grammar, path: Vec::new(), given: Vec::new(), options_at };
        let mut at = 1;
        while let Some(word) = line.words.get(at).filter(|word| *word != "--").cloned() {
            at += 1;
            if let Some(command) = line.command.find_subcommand(&word) {
                line.path.push(command.get_name());
                (line.command, line.options_at) = (command, at);
                continue;
            }
            let mut halves = word.as_bytes().splitn(2, |byte| *byte == b'=').map(OsStr::from_bytes);
            let name = halves.next().unwrap_or_default();
            let Some(arg) = line.command.get_arguments().find(|arg| is_called(arg, name)) else {
                continue;
            };
            let detached = arg.get_action().takes_values() && !arg.is_require_equals_set();
            let mut value = OsString::new();
            if let Some(attached) = halves.next() {
                value = as_parsed(arg, attached);
                line.words[at - 1] = [name, &value].join(OsStr::new("="));
            } else if detached
                && let Some(next) = line.words.get_mut(at)
                && !next.as_bytes().starts_with(b"--")
            {
                value = as_parsed(arg, next);
                next.clone_from(&value);
                at += 1;
            }
            line.given.push((arg, value));
        }
        line
    }

    /// The flags that it has, as the innermost command knows them.
    pub fn flags(&self) -> impl Iterator<Item = &'a Arg> {
        let given = |arg: &&Arg| self.given.iter().any(|(it, _)| it.get_id() == arg.get_id());
        self.command.get_arguments().filter(given)
    }

    /// Empty for a flag that is given and takes no value.
    pub fn value(&self, long: &str) -> Option<&OsStr> {
        self.given.iter().find(|(arg, _)| arg.get_long() == Some(long)).map(|(_, value)| &**value)
    }

    pub fn add(&mut self, flags: Vec<OsString>) {
        self.words.splice(self.options_at..self.options_at, flags);
    }
}

fn is_called(arg: &Arg, word: &OsStr) -> bool {
    let longs = arg.get_long().into_iter().chain(arg.get_all_aliases().unwrap_or_default());
    let short = arg.get_short().map(|short| format!("-{short}"));
    longs.map(|long| format!("--{long}")).chain(short).any(|name| *word == *name)
}
