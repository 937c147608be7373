//! The TOML file of settings.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::io::Read;
use std::path::{Path, PathBuf};

use clap::Arg;
use toml::de::{DeTable, DeValue};

use super::{Setting, holds, names};

const MAX_BYTES: u64 = 1 << 20;

pub(super) struct File {
    path: PathBuf,
    entries: BTreeMap<String, Entry>,
}

struct Entry {
    line: usize,
    values: Vec<String>,
}

impl File {
    /// Refuses a key that is not among `keys`, whichever command is being run.
    pub fn read(path: &Path, keys: &BTreeSet<String>) -> Result<File, String> {
        let mut bytes = Vec::new();
        let read =
            std::fs::File::open(path).and_then(|it| it.take(MAX_BYTES + 1).read_to_end(&mut bytes));
        read.map_err(|error| format!("cannot read the settings in {}: {error}", path.display()))?;
        if bytes.len() as u64 > MAX_BYTES {
            return Err(format!(
                "{} is over 1 MiB, so it is not a file of settings",
                path.display()
            ));
        }
        let at = |(line, why): (usize, String)| format!("{}:{line}: {why}", path.display());
        let text = decode(&bytes).map_err(at)?;
        let table = DeTable::parse(&text).map_err(|error| {
            let line = line_of(text.as_bytes(), error.span().map_or(0, |span| span.start));
            // Text that is pasted from a web page brings characters that pass for ASCII.
            let passes = |c: &char| !c.is_ascii() && !c.is_alphanumeric();
            let odd = text.lines().nth(line - 1).and_then(|it| it.chars().find(passes));
            let odd = odd.map(|c| format!("; the line has the character U+{:04X}", u32::from(c)));
            let why = error.message().trim_end();
            at((line, format!("this is not TOML: {why}{}", odd.unwrap_or_default())))
        })?;
        let mut file = File { path: path.to_owned(), entries: BTreeMap::new() };
        file.enter("", table.get_ref(), &text, keys).map_err(at)?;
        Ok(file)
    }

    fn enter(
        &mut self,
        prefix: &str,
        table: &DeTable,
        text: &str,
        keys: &BTreeSet<String>,
    ) -> Result<(), (usize, String)> {
        for (name, value) in table {
            let line = line_of(text.as_bytes(), name.span().start);
            let typed = format!("{prefix}{}", name.get_ref());
            let key = typed.replace('_', "-");
            let values = match value.get_ref() {
                DeValue::Table(table) => {
                    self.enter(&format!("{typed}."), table, text, keys)?;
                    continue;
                }
                _ if !keys.contains(&key) => return Err((line, unknown(&typed, &key, keys))),
                DeValue::Array(values) => values.iter().map(|it| scalar(it.get_ref())).collect(),
                value => scalar(value).map(|value| vec![value]),
            };
            let wrong = || (line, format!("`{typed}` takes text, a number, true or false"));
            let entry = Entry { line, values: values.ok_or_else(wrong)? };
            if let Some(other) = self.entries.insert(key, entry) {
                return Err((line, format!("`{typed}` is also set on line {}", other.line)));
            }
        }
        Ok(())
    }

    /// A relative path starts from the file's directory, so it means the same from anywhere.
    pub fn setting<'a>(&self, arg: &'a Arg, key: &str) -> Option<Setting<'a>> {
        let Entry { line, values } = self.entries.get(key)?;
        let resolve = |value: &String| match self.path.parent() {
            Some(dir) if holds::<PathBuf>(arg) && !value.trim().is_empty() => {
                dir.join(value.trim()).into_os_string()
            }
            _ => OsString::from(value),
        };
        let origin = format!("`{key}` at {}:{line}", self.path.display());
        Some(Setting { arg, values: values.iter().map(resolve).collect(), origin })
    }
}

fn unknown(typed: &str, key: &str, keys: &BTreeSet<String>) -> String {
    let names = || keys.iter().map(String::as_str);
    let last = key.rsplit('.').next().unwrap_or(key);
    let advice = match (names::nearest(key, names()), names::nearest(last, names())) {
        (Some(meant), _) => format!("did you mean `{meant}`?"),
        (None, Some(meant)) => format!("did you mean `{meant}`, above the first [table]?"),
        (None, None) => "the keys are the flags of `betroth node start --help`".to_owned(),
    };
    format!("`{}` is not a setting; {advice}", typed.escape_debug())
}

fn scalar(value: &DeValue) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(it) => {
            i128::from_str_radix(it.as_str(), it.radix()).ok().map(|it| it.to_string())
        }
        DeValue::Float(number) => Some(number.as_str().to_owned()),
        DeValue::Boolean(truth) => Some(truth.to_string()),
        _ => None,
    }
}

/// UTF-8, or the UTF-16 that Windows writes with a byte-order mark.
fn decode(bytes: &[u8]) -> Result<String, (usize, String)> {
    let refusal = |line| (line, "this is not UTF-8; save the file as UTF-8".to_owned());
    let wide = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks::<2>();
        let units: Vec<_> = pairs.iter().copied().map(unit).collect();
        String::from_utf16(&units).ok().filter(|_| odd.is_empty()).ok_or_else(|| refusal(1))
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => wide(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => wide(rest, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes)
            .map_err(|it| refusal(line_of(bytes, it.valid_up_to())))?
            .to_owned(),
    };
    if text.contains('\0') {
        return Err(refusal(1));
    }
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn line_of(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|byte| **byte == b'\n').count()
}
