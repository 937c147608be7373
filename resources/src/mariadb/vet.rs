//! Keeps SQL that would end a branch's transaction from reaching the server.
//!
//! Within an XA transaction the server itself refuses `COMMIT`, `ROLLBACK`, and whatever commits
//! implicitly. Only an XA statement can end it, and a step is one statement.

use crate::Error;

/// No other statement can be nested in these. The server refuses all DDL but that of temporary tables.
const ALLOWED: [&str; 19] = [
    "SELECT",
    "INSERT",
    "UPDATE",
    "DELETE",
    "REPLACE",
    "WITH",
    "VALUES",
    "TABLE",
    "DO",
    "SET",
    "USE",
    "SHOW",
    "EXPLAIN",
    "DESCRIBE",
    "DESC",
    "SAVEPOINT",
    "RELEASE",
    "CREATE",
    "DROP",
];

/// Refuses a statement that controls transactions or could run one that does, or that hides what it
/// starts with.
pub fn vet(sql: &str) -> Result<(), Error> {
    let (first, rest) = word(sql)?;
    let is = |word: &str, keyword: &str| word.eq_ignore_ascii_case(keyword);
    let allowed = if is(first, "ROLLBACK") {
        let (second, rest) = word(rest)?;
        is(if is(second, "WORK") { word(rest)?.0 } else { second }, "TO")
    } else if is(first, "SET") {
        !is(word(rest)?.0, "STATEMENT")
    } else if is(first, "DO") || is(first, "SAVEPOINT") {
        // They are not reserved, so they could be labels.
        !matches!(word(rest)?, ("", after) if after.starts_with(':'))
    } else {
        ALLOWED.iter().any(|keyword| is(first, keyword))
            || (first.is_empty() && rest.starts_with('('))
    };
    if allowed {
        return Ok(());
    }
    let start: String = first.chars().chain(rest.chars()).take(24).collect();
    Err(Error::Refused(format!(
        "a step cannot start with {start:?}; Betroth begins and ends the transaction, so a step \
         is one plain statement, and no procedure or block"
    )))
}

/// The word after any space and comments, and what follows it.
fn word(mut sql: &str) -> Result<(&str, &str), Error> {
    loop {
        sql = sql.trim_start_matches(|c: char| c.is_whitespace() || c.is_ascii_control());
        if sql.starts_with("/*!") || sql.starts_with("/*M!") {
            return Err(Error::Refused("a step cannot start with a comment that runs".into()));
        }
        let end = match sql.as_bytes() {
            [b'/', b'*', ..] => sql[2..].split_once("*/"),
            [b'#', ..] | [b'-', b'-', ..] => sql.split_once('\n'),
            _ => {
                let is_word = |c: char| c.is_alphanumeric() || c == '_' || c == '$';
                return Ok(sql.split_at(sql.find(|c| !is_word(c)).unwrap_or(sql.len())));
            }
        };
        sql = end.map_or("", |(_, rest)| rest);
    }
}

#[cfg(test)]
mod tests {
    use super::vet;

    #[test]
    fn only_the_leading_word_counts_whatever_comes_before_it() {
        for sql in [
            "xa end 'a'",
            "# a\n-- b\n/*/ c */Commit",
            "/*!XA END 'a'*/",
            "ROLLBACK WORK",
            "",
            "/* é",
            "do_é()",
        ] {
            assert!(vet(sql).is_err(), "{sql}");
        }
        for sql in ["do 1", "SET @a = 1", "SELECT 'XA'", "ROLLBACK /**/ WORK TO a", "(SELECT 1)"] {
            assert_eq!(vet(sql), Ok(()), "{sql}");
        }
    }
}
