//! Keeps SQL that would end a branch's transaction from reaching the server.
//!
//! Safety rests on the leading words alone, since the extended protocol runs just one statement.
//! The search for a second statement only gives that refusal earlier.

use crate::Error;

#[derive(Clone, Copy, PartialEq)]
enum Token<'a> {
    Word(&'a [u8]),
    Mark(u8),
    Quoted,
}

impl Token<'_> {
    fn is(self, keyword: &str) -> bool {
        matches!(self, Token::Word(word) if word.eq_ignore_ascii_case(keyword.as_bytes()))
    }
}

const SEMICOLON: Token = Token::Mark(b';');

/// What is left of the text. An unclosed quote or comment runs to its end.
#[derive(Clone)]
struct Tokens<'a>(&'a [u8]);

fn is_word_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || byte >= 0x80
}

impl<'a> Tokens<'a> {
    fn advance(&mut self, count: usize) -> &'a [u8] {
        let (taken, rest) = self.0.split_at(count.min(self.0.len()));
        self.0 = rest;
        taken
    }

    fn advance_while(&mut self, wanted: impl Fn(u8) -> bool) -> &'a [u8] {
        self.advance(self.0.iter().take_while(|&&byte| wanted(byte)).count())
    }

    fn skip_block_comment(&mut self) {
        let mut depth = 0;
        loop {
            match self.0 {
                [] => return,
                [b'/', b'*', ..] => depth += 1,
                [b'*', b'/', ..] => depth -= 1,
                _ => {
                    self.advance(1);
                    continue;
                }
            }
            self.advance(2);
            if depth == 0 {
                return;
            }
        }
    }

    fn skip_quoted(&mut self, backslashes: bool) {
        let quote = self.advance(1)[0];
        while let &[byte] = self.advance(1) {
            if (backslashes && byte == b'\\') || (byte == quote && self.0.first() == Some(&quote)) {
                self.advance(1);
            } else if byte == quote {
                return;
            }
        }
    }

    /// Of a parameter such as `$1`, skips just the sign.
    fn skip_dollar_quoted(&mut self) {
        let name = self.0[1..].iter().take_while(|&&byte| is_word_byte(byte)).count();
        if self.0.get(name + 1) != Some(&b'$') || self.0[1].is_ascii_digit() {
            self.advance(1);
            return;
        }
        let tag = self.advance(name + 2);
        while !self.0.is_empty() && !self.0.starts_with(tag) {
            self.advance(1);
            self.advance_while(|byte| byte != b'$');
        }
        self.advance(tag.len());
    }
}

impl<'a> Iterator for Tokens<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        loop {
            match *self.0 {
                [] => return None,
                [b' ' | b'\t'..=b'\r', ..] => _ = self.advance(1),
                [b'-', b'-', ..] => _ = self.advance_while(|byte| !matches!(byte, b'\n' | b'\r')),
                [b'/', b'*', ..] => self.skip_block_comment(),
                [b'\'' | b'"', ..] => {
                    self.skip_quoted(false);
                    return Some(Token::Quoted);
                }
                [b'e' | b'E', b'\'', ..] => {
                    self.advance(1);
                    self.skip_quoted(true);
                    return Some(Token::Quoted);
                }
                [b'$', ..] => {
                    self.skip_dollar_quoted();
                    return Some(Token::Quoted);
                }
                [byte, ..] if is_word_byte(byte) => {
                    return Some(Token::Word(self.advance_while(|b| is_word_byte(b) || b == b'$')));
                }
                _ => return Some(Token::Mark(self.advance(1)[0])),
            }
        }
    }
}

fn ending_command<'a>(mut tokens: impl Iterator<Item = Token<'a>>) -> Option<&'static str> {
    let first = tokens.next()?;
    if first.is("ROLLBACK") {
        let next = tokens.find(|token| !token.is("WORK") && !token.is("TRANSACTION"));
        return (!next.is_some_and(|token| token.is("TO"))).then_some("ROLLBACK");
    }
    if first.is("PREPARE") {
        return tokens.next()?.is("TRANSACTION").then_some("PREPARE TRANSACTION");
    }
    ["COMMIT", "END", "ABORT", "BEGIN", "START"].into_iter().find(|word| first.is(word))
}

fn has_second_statement<'a>(mut tokens: impl Iterator<Item = Token<'a>>) -> bool {
    let mut depth = 0_usize;
    let mut previous = SEMICOLON;
    while let Some(token) = tokens.next() {
        match token {
            Token::Mark(b'(') => depth += 1,
            Token::Mark(b')') => depth = depth.saturating_sub(1),
            Token::Mark(b';') if depth == 0 => return tokens.any(|token| token != SEMICOLON),
            // A function's body, whose end only the server's grammar can find.
            _ if previous.is("BEGIN") && token.is("ATOMIC") => return false,
            _ => {}
        }
        previous = token;
    }
    false
}

/// Checks that `sql` is one statement, and leaves the transaction open.
pub fn vet(sql: &str) -> Result<(), Error> {
    let tokens = Tokens(sql.as_bytes()).skip_while(|&token| token == SEMICOLON);
    let problem = if sql.contains('\0') {
        "the SQL holds a NUL character; pass binary data as a parameter".into()
    } else if tokens.clone().next().is_none() {
        "the step holds no SQL; give it one statement".into()
    } else if let Some(command) = ending_command(tokens.clone()) {
        format!("{command} is not allowed in a step; Betroth begins and ends the transaction")
    } else if has_second_statement(tokens) {
        "the step holds several statements; give each a step of its own".into()
    } else {
        return Ok(());
    };
    Err(Error::Refused(problem))
}

#[cfg(test)]
mod tests {
    use super::vet;

    #[test]
    fn ending_the_transaction_is_refused_however_it_is_dressed() {
        let commands = [
            "COMMIT",
            "commit and chain",
            "COMMIT PREPARED 'x'",
            "End",
            "ROLLBACK",
            "rollback work",
            "ROLLBACK /* TO */ AND CHAIN",
            "ROLLBACK PREPARED 'to'",
            "ROLLBACK; TO",
            "abort",
            "BEGIN",
            "START TRANSACTION",
            "PREPARE/**/TRANSACTION'x'",
            "prepare -- a\n transaction $$x$$",
        ];
        let leads = ["", " \t\r\n\x0b\x0c", ";;", "/* a /* b */ c */", "--a\r", "; /*/ */ ;--\n"];
        for command in commands {
            for lead in leads {
                let error = vet(&format!("{lead}{command};")).unwrap_err().to_string();
                assert!(error.contains("not allowed"), "{lead}{command}: {error}");
            }
        }
    }

    #[test]
    fn a_step_is_exactly_one_statement() {
        for sql in ["", ";", "/* a", "SELECT 1; COMMIT", r"SELECT '\'; END", "SELECT a$b$; END"] {
            assert!(vet(sql).is_err(), "{sql}");
        }
        assert!(vet("SELECT '\0'").is_err());
    }

    #[test]
    fn ordinary_sql_passes() {
        for sql in [
            "SELECT 1;; -- COMMIT",
            "/* COMMIT /* */ COMMIT */ SELECT $1, $2",
            r#"SELECT '; END', E'\'; END', E'''\'; END', "a;""b", $a$ $$; END $a$"#,
            "ROLLBACK TO a",
            "rollback transaction /**/ to savepoint a",
            "PREPARE transactions AS SELECT 1",
            "DO $$ BEGIN NULL; END $$",
            "CREATE RULE r AS ON INSERT TO t DO (SELECT 1; SELECT 2)",
            "CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT 1; END",
            "SELECT $",
            "SELECT 'é",
        ] {
            assert_eq!(vet(sql), Ok(()), "{sql}");
        }
    }
}
