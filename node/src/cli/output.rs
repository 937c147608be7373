//! What a command prints: text for people, or one JSON object.
//!
//! Nothing here panics or stops the command when the reader goes away, so `| head` changes neither
//! the exit status nor the cleaning up.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};
use std::time::Duration;

pub use betroth::or_null;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::{Value, json};

use super::exit::{Exit, Failure};

#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    /// Prints a line, unless JSON was asked for.
    pub fn text(self, text: impl Display) {
        if !self.json {
            print(text);
        }
    }

    /// Prints a line on standard error, unless JSON was asked for.
    pub fn problem(self, text: impl Display) {
        if !self.json {
            let _ = writeln!(io::stderr(), "{text}");
        }
    }

    /// Prints the command's one object, if JSON was asked for.
    pub fn object(self, object: Value) {
        if self.json {
            print(object);
        }
    }

    /// Shows that work of unknown length goes on, until it is dropped.
    pub fn spinner(self, doing: &str) -> ProgressBar {
        let bar = self.bar(doing, "{spinner} {msg} {elapsed}");
        bar.enable_steady_tick(Duration::from_millis(100));
        bar
    }

    /// Draws on standard error, and only if that is a terminal and JSON was not asked for.
    pub fn bar(self, doing: &str, template: &str) -> ProgressBar {
        let bar = if self.json { ProgressBar::hidden() } else { ProgressBar::no_length() };
        let style = ProgressStyle::with_template(template).expect("the templates are constants");
        bar.with_style(style).with_message(doing.to_owned()).with_finish(ProgressFinish::AndClear)
    }

    pub fn error(self, error: &anyhow::Error) -> Exit {
        let failure = error.downcast_ref::<Failure>();
        let message = explain(error);
        let code = failure.map_or("failed", |failure| failure.code);
        let mut object = json!({ "error": { "code": code, "message": message } });
        if let Some(tid) = failure.and_then(|failure| failure.tid) {
            object["tid"] = tid.to_string().into();
        }
        self.object(object);
        self.problem(format_args!("error: {message}"));
        failure.map_or(Exit::Failed, |failure| failure.exit)
    }
}

pub fn warn(text: impl Display) {
    let _ = writeln!(io::stderr(), "warning: {text}");
}

fn print(text: impl Display) {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            warn(format_args!("cannot write to standard output: {error}"));
        }
        _ => {}
    }
}

/// An error with its causes, leaving out those that it has quoted already.
pub fn explain(error: &anyhow::Error) -> String {
    let mut message = error.to_string();
    for cause in error.chain().skip(1).map(ToString::to_string) {
        if !message.contains(&cause) {
            message = format!("{message}: {cause}");
        }
    }
    message
}

/// Lines up columns under their headings.
pub fn table<Row: AsRef<[String]>>(
    headings: &[impl AsRef<str>],
    rows: impl IntoIterator<Item = Row>,
) -> String {
    let mut lines: Vec<Vec<String>> =
        vec![headings.iter().map(|heading| printable(heading.as_ref())).collect()];
    lines.extend(rows.into_iter().map(|row| row.as_ref().iter().map(|c| printable(c)).collect()));
    let width = |cell: &String| cell.chars().count();
    let widths: Vec<usize> = (0..headings.len())
        .map(|column| lines.iter().filter_map(|line| line.get(column)).map(width).max())
        .map(Option::unwrap_or_default)
        .collect();
    let lay_out = |line: &Vec<String>| {
        let padded = |(cell, column): (&String, &usize)| {
            cell.clone() + &" ".repeat(column - width(cell) + 2)
        };
        line.iter().zip(&widths).map(padded).collect::<String>().trim_end().to_owned()
    };
    lines.iter().map(lay_out).collect::<Vec<_>>().join("\n")
}

/// A database's text must not break a row in two, or steer the terminal.
pub fn printable(cell: &str) -> String {
    let mut text = String::with_capacity(cell.len());
    for character in cell.chars() {
        if character.is_control() {
            text.extend(character.escape_default());
        } else {
            text.push(character);
        }
    }
    text
}

/// The API's empty text, which means "none", as a cell.
pub fn or_dash(text: &str) -> String {
    or_null(text).unwrap_or("-").to_owned()
}

pub fn bytes(count: u64) -> String {
    bytesize::ByteSize(count).display().iec().to_string()
}

/// To the microsecond.
pub fn millis(time: Duration) -> f64 {
    time.as_micros() as f64 / 1000.0
}

pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_keeps_each_row_on_one_aligned_line() {
        let rows = [["é", "x\ny"], ["longer", ""]].map(|row| row.map(String::from));
        assert_eq!(table(&["A", "B"], rows), "A       B\né       x\\ny\nlonger");
    }

    #[test]
    fn a_very_wide_cell_is_laid_out() {
        let rows = [["x".repeat(70_000), "y".to_owned()]];
        assert_eq!(table(&["A", "B"], rows).len(), 2 * 70_003 + 1);
    }

    #[test]
    fn a_cause_is_told_once() {
        let error = anyhow::anyhow!("denied").context("cannot open: denied").context("no volume");
        assert_eq!(explain(&error), "no volume: cannot open: denied");
    }
}
