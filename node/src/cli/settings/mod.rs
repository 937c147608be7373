//! Flags, then `BETROTH_*` variables, then a TOML file.
//!
//! Settings become flags before clap parses the line, so a flag needs no code to be a setting too,
//! and its value meets the same checks wherever it came from.

mod file;
mod line;
mod names;

use std::any::TypeId;
use std::env;
use std::error::Error as _;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::error::ErrorKind;
use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use serde_json::{Map, json};

use self::file::File;
use self::line::Line;
use super::output::{Output, table, warn};

const CONFIG: &str = "config";
const SHOW: &str = "show-settings";

/// The values that a variable or the file has for a flag.
struct Setting<'a> {
    arg: &'a Arg,
    values: Vec<OsString>,
    origin: String,
}

pub fn parse<T: clap::Parser>() -> Result<T, clap::Error> {
    let mut grammar = with_own_flags(T::command());
    grammar.build();
    let mut line = Line::scan(&grammar, env::args_os().collect());
    let mut origins = Vec::new();
    // A broken file must not keep anyone from the help.
    if line.value("help").is_none() && line.value("version").is_none() {
        let wrong = |why| clap::Error::raw(ErrorKind::InvalidValue, format!("{why}\n"));
        for setting in gather(&grammar, &line).map_err(wrong)? {
            line.add(flags(&setting).map_err(wrong)?);
            origins.push((setting.arg.get_id(), setting.origin));
        }
    }
    let mut matches = with_own_flags(T::command()).try_get_matches_from(&line.words)?;
    if matches.get_flag(SHOW) {
        show(&line, &matches, &origins);
        std::process::exit(0);
    }
    T::from_arg_matches_mut(&mut matches)
}

pub fn with_own_flags(grammar: Command) -> Command {
    let global = |name| Arg::new(name).long(name).global(true).help_heading("Global options");
    let config = "A TOML file of settings. Flags override BETROTH_* variables, which override it";
    let show = "Print each setting of the command and where it is from, and do nothing else";
    grammar
        .arg(global(CONFIG).value_name("FILE").value_parser(value_parser!(PathBuf)).help(config))
        .arg(global(SHOW).action(ArgAction::SetTrue).help(show))
}

fn variable(name: &str) -> Option<OsString> {
    env::var_os(name).filter(|value| !value.is_empty())
}

/// The settings for the flags that the line leaves open.
fn gather<'a>(grammar: &'a Command, line: &Line<'a>) -> Result<Vec<Setting<'a>>, String> {
    let keys = names::all_keys(grammar);
    names::mistyped_variables(&keys).for_each(warn);
    let path = line.value(CONFIG).map(OsStr::to_owned);
    let path = path.or_else(|| variable(&names::variable(CONFIG))).filter(|path| !path.is_empty());
    let file = path.map(|path| File::read(Path::new(&path), &keys)).transpose()?;

    let from_variable = |arg, key: &str| {
        let origin = names::variable(key);
        Some(Setting { arg, values: vec![variable(&origin)?], origin })
    };
    // BETROTH_TOKEN has no flag, and as a variable it overrides the file.
    let overridden = |key: &str| key == "token-file" && variable("BETROTH_TOKEN").is_some();
    let from_file = |arg, key: &str| file.as_ref().filter(|_| !overridden(key))?.setting(arg, key);
    let sources: [&dyn Fn(_, &str) -> _; 2] = [&from_variable, &from_file];
    let excludes = |a: &Arg, b: &Arg| line.command.get_arg_conflicts_with(a).contains(&b);
    let clash = |a: &Arg, b: &Arg| excludes(a, b) || excludes(b, a);
    let (mut settled, mut chosen) =
        (line.flags().collect::<Vec<_>>(), line.flags().collect::<Vec<_>>());
    let mut settings: Vec<Setting> = Vec::new();
    for source in sources {
        // `--join` on the line overrides `bootstrap` in the file. Both in one place is an error.
        let open = |arg: &&Arg| !settled.contains(arg) && !chosen.iter().any(|it| clash(it, arg));
        let found: Vec<_> = (line.command.get_arguments().filter(open))
            .filter_map(|arg| source(arg, &names::key(grammar, &line.path, arg)?))
            .collect();
        for setting in found {
            settled.push(setting.arg);
            if !flags(&setting)?.is_empty() {
                let rival = |it: &&Setting| chosen.contains(&it.arg) && clash(it.arg, setting.arg);
                if let Some(Setting { origin, .. }) = settings.iter().find(rival) {
                    return Err(format!("{origin} cannot be used with {}", setting.origin));
                }
                chosen.push(setting.arg);
            }
            settings.push(setting);
        }
    }
    Ok(settings)
}

/// A setting as it would be typed. A value that clap would refuse is refused here, where its origin
/// is known.
fn flags(Setting { arg, values, origin }: &Setting) -> Result<Vec<OsString>, String> {
    let long = arg.get_long().unwrap_or_default();
    if values.len() != 1 && !matches!(arg.get_action(), ArgAction::Append) {
        return Err(format!("{origin} takes one value, and has {}", values.len()));
    }
    let mut flags = Vec::new();
    for value in values {
        let value = value.to_str().map_or_else(|| value.clone(), |text| text.trim().into());
        let invalid = |why: &str| format!("{origin} cannot be {value:?}: {why}");
        let mut flag = OsString::from(format!("--{long}"));
        if arg.get_action().takes_values() {
            flag.push("=");
            flag.push(as_parsed(arg, &value));
            check(arg, &flag).map_err(|why| invalid(&why))?;
        } else {
            match value.to_ascii_lowercase().to_str() {
                Some("true" | "yes" | "on" | "1") => {}
                Some("false" | "no" | "off" | "0") => continue,
                _ => return Err(invalid("expected true or false")),
            }
        }
        flags.push(flag);
    }
    Ok(flags)
}

fn check(arg: &Arg, flag: &OsStr) -> Result<(), String> {
    let alone = Arg::new("it")
        .long(arg.get_long().unwrap_or_default().to_owned())
        .value_delimiter(arg.get_value_delimiter())
        .ignore_case(arg.is_ignore_case_set())
        .value_parser(arg.get_value_parser().clone());
    let parsed =
        Command::new("betroth").no_binary_name(true).arg(alone).try_get_matches_from([flag]);
    parsed.map(drop).map_err(|error| {
        let allowed = arg.get_possible_values();
        let allowed: Vec<_> = allowed.iter().map(|value| value.get_name()).collect();
        match error.source() {
            Some(why) => why.to_string(),
            None if allowed.is_empty() => error.kind().to_string(),
            None => format!("expected one of {}", allowed.join(", ")),
        }
    })
}

fn holds<T: 'static>(arg: &Arg) -> bool {
    arg.get_value_parser().type_id() == TypeId::of::<T>()
}

/// Respells a duration for humantime, which knows no capitals but takes `5M` for five months.
fn as_parsed(arg: &Arg, value: &OsStr) -> OsString {
    match value.to_str() {
        Some(text) if holds::<Duration>(arg) => {
            let text = text.trim().to_lowercase();
            text.replace("milliseconds", "ms").replace("millisecond", "ms").into()
        }
        _ => value.to_owned(),
    }
}

fn show(line: &Line, all: &ArgMatches, origins: &[(&clap::Id, String)]) {
    let out =
        Output { json: all.try_get_one::<bool>("json").is_ok_and(|json| json == Some(&true)) };
    let matches = line.path.iter().fold(all, |at, name| at.subcommand_matches(name).unwrap_or(at));
    let (mut rows, mut object) = (Vec::new(), Map::new());
    for arg in line.command.get_arguments().filter(|arg| !arg.is_hide_set()) {
        let (Some(long), Ok(Some(values))) =
            (arg.get_long(), matches.try_get_raw(arg.get_id().as_str()))
        else {
            continue;
        };
        if [CONFIG, SHOW].contains(&long) {
            continue;
        }
        let printable = |value: &OsStr| match value.to_string_lossy() {
            url if url.contains("://") => betroth_resources::redact(&url),
            text => text.into_owned(),
        };
        let value = values.map(printable).collect::<Vec<_>>().join(",");
        let otherwise = if line.value(long).is_some() { "the command line" } else { "default" };
        let origin = origins.iter().find(|(id, _)| *id == arg.get_id());
        let origin = origin.map_or(otherwise, |(_, origin)| origin);
        object.insert(long.to_owned(), json!({ "value": value, "from": origin }));
        rows.push([long.to_owned(), value, origin.to_owned()]);
    }
    out.text(table(&["SETTING", "VALUE", "FROM"], rows));
    out.object(object.into());
}
