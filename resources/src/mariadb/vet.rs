//! Keeps SQL that would end a branch's transaction from reaching the server.
//!
//! Within an XA transaction the server itself refuses `COMMIT`, `ROLLBACK`, and whatever commits
//! implicitly. Only an XA statement can end it, and a step is one statement.

use crate::Error;

/// These are XA, or can run it, or would be refused by the server less clearly.
const REFUSED: [&str; 7] = ["XA", "BEGIN", "START", "COMMIT", "ROLLBACK", "EXECUTE", "PREPARE"];

/// Refuses a statement that controls transactions, or that hides what it starts with.
pub fn vet(sql: &str) -> Result<(), Error> {
    let (first, rest) = word(sql)?;
    let is = |word: &str, keyword: &str| word.eq_ignore_ascii_case(keyword);
    if is(first, "ROLLBACK") {
        let (second, rest) = word(rest)?;
        if is(if is(second, "WORK") { word(rest)?.0 } else { second }, "TO") {
            return Ok(());
        }
    }
    match REFUSED.iter().find(|keyword| is(first, keyword)) {
        Some(keyword) => Err(Error::Refused(format!(
            "a step cannot start with {keyword}; Betroth begins and ends the transaction"
        ))),
        None => Ok(()),
    }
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
        for sql in ["xa end 'a'", "# a\n-- b\n/*/ c */Commit", "/*!XA END 'a'*/", "ROLLBACK WORK"] {
            assert!(vet(sql).is_err(), "{sql}");
        }
        for sql in ["", "/* é", "SELECT 'XA'", "ROLLBACK /**/ WORK TO a", "(SELECT 1)", "xa_é()"]
        {
            assert_eq!(vet(sql), Ok(()), "{sql}");
        }
    }
}
