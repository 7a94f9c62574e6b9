//! JSON to Lua values. It builds straight in Lua's memory, so that the script's limit covers it.
//!
//! Like Redis's, this parser takes more than the standard allows: any bytes in a string, and any number that C reads.

use mlua::{Error, Lua, LuaString, Result, Table, Value};

use super::number;
use super::settings::Settings;
use crate::limits::SCRIPT_DATA_DEPTH;
use crate::lua::native::until_zero;
use crate::lua::timer::Timer;

enum Token {
    /// One of `{}[]:,`.
    Mark(u8),
    Scalar(Value),
    End,
    /// It says what is wrong.
    Invalid(&'static str),
}

/// A table that is still being filled.
enum Unfinished {
    Array {
        table: Table,
        length: usize,
    },
    /// The name is that of the value being read.
    Object {
        table: Table,
        name: LuaString,
    },
}

struct Parser<'a> {
    lua: &'a Lua,
    text: &'a [u8],
    at: usize,
    /// Where the last token began, or where it went wrong.
    token_at: usize,
    settings: Settings,
    timer: &'a Timer,
}

pub fn decode(lua: &Lua, text: &[u8], settings: Settings, timer: &Timer) -> Result<Value> {
    if let [0, _, ..] | [_, 0, ..] = text {
        return Err(Error::runtime("JSON parser does not support UTF-16 or UTF-32"));
    }
    let mut parser = Parser { lua, text: until_zero(text), at: 0, token_at: 0, settings, timer };
    let value = parser.value()?;
    match parser.token()? {
        Token::End => Ok(value),
        other => Err(parser.unexpected("the end", &other)),
    }
}

impl Parser<'_> {
    /// It keeps its own stack, since deep data would overflow the thread's.
    fn value(&mut self) -> Result<Value> {
        let (mut open, mut token) = (Vec::new(), self.token()?);
        loop {
            let mut value = match token {
                Token::Scalar(value) => value,
                Token::Mark(bracket @ (b'[' | b'{')) => {
                    self.check_depth(open.len() + 1)?;
                    let table = self.lua.create_table()?;
                    match (bracket, self.token()?) {
                        (b'[', Token::Mark(b']')) | (b'{', Token::Mark(b'}')) => Value::Table(table),
                        (b'[', first) => {
                            open.push(Unfinished::Array { table, length: 0 });
                            token = first;
                            continue;
                        }
                        (_, first) => {
                            open.push(Unfinished::Object { table, name: self.name(first)? });
                            token = self.token()?;
                            continue;
                        }
                    }
                }
                other => return Err(self.unexpected("value", &other)),
            };
            // A value may be the last of its table, which may be the last of its own, and so on.
            loop {
                let Some(parent) = open.last_mut() else { return Ok(value) };
                let Some(finished) = self.add(parent, value)? else { break };
                value = Value::Table(finished);
                open.pop();
            }
            token = self.token()?;
        }
    }

    /// Adds a value to a table and reads on to the next value. If the table ends instead, it gives the table.
    fn add(&mut self, parent: &mut Unfinished, value: Value) -> Result<Option<Table>> {
        match parent {
            Unfinished::Array { table, length } => {
                *length += 1;
                table.raw_set(*length, value)?;
                match self.token()? {
                    Token::Mark(b']') => return Ok(Some(table.clone())),
                    Token::Mark(b',') => {}
                    other => return Err(self.unexpected("comma or array end", &other)),
                }
            }
            Unfinished::Object { table, name } => {
                table.raw_set(&*name, value)?;
                match self.token()? {
                    Token::Mark(b'}') => return Ok(Some(table.clone())),
                    Token::Mark(b',') => *name = self.token().and_then(|next| self.name(next))?,
                    other => return Err(self.unexpected("comma or object end", &other)),
                }
            }
        }
        Ok(None)
    }

    /// Takes a token as an entry's name, and reads the colon after it.
    fn name(&mut self, token: Token) -> Result<LuaString> {
        let Token::Scalar(Value::String(name)) = token else {
            return Err(self.unexpected("object key string", &token));
        };
        match self.token()? {
            Token::Mark(b':') => Ok(name),
            other => Err(self.unexpected("colon", &other)),
        }
    }

    fn check_depth(&self, depth: usize) -> Result<()> {
        if depth <= self.settings.decode_depth.min(SCRIPT_DATA_DEPTH) {
            return Ok(());
        }
        Err(Error::runtime(format!(
            "Found too many nested data structures ({depth}) at character {}",
            self.at
        )))
    }

    fn unexpected(&self, expected: &str, token: &Token) -> Error {
        let found = match token {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::Scalar(Value::String(_)) => "T_STRING",
            Token::Scalar(Value::Number(_)) => "T_NUMBER",
            Token::Scalar(Value::Boolean(_)) => "T_BOOLEAN",
            Token::Scalar(_) => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(what) => what,
        };
        Error::runtime(format!("Expected {expected} but found {found} at character {}", self.token_at + 1))
    }

    fn token(&mut self) -> Result<Token> {
        self.timer.step()?;
        while let Some(b' ' | b'\t' | b'\n' | b'\r') = self.text.get(self.at) {
            self.at += 1;
        }
        self.token_at = self.at;
        let (rest, is_lenient) = (&self.text[self.at..], self.settings.decodes_invalid);
        let (token, length) = match rest {
            [] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(*mark), 1),
            [b'"', ..] => return self.string(),
            _ if rest.starts_with(b"true") => (Token::Scalar(Value::Boolean(true)), 4),
            _ if rest.starts_with(b"false") => (Token::Scalar(Value::Boolean(false)), 5),
            _ if rest.starts_with(b"null") => (Token::Scalar(Value::NULL), 4),
            [b'-' | b'0'..=b'9', ..] if !is_lenient && number::is_irregular(rest) => {
                (Token::Invalid("invalid number"), 0)
            }
            [first, ..]
                if matches!(first, b'-' | b'0'..=b'9') || (is_lenient && number::is_irregular(rest)) =>
            {
                let token = |(number, length)| (Token::Scalar(Value::Number(number)), length);
                number::leading(rest).map_or((Token::Invalid("invalid number"), 0), token)
            }
            _ => (Token::Invalid("invalid token"), 0),
        };
        self.at += length;
        Ok(token)
    }

    fn string(&mut self) -> Result<Token> {
        let mut unescaped = Vec::new();
        self.at += 1;
        loop {
            self.timer.step()?;
            let rest = &self.text[self.at..];
            let (plain, rest) = rest.split_at(memchr::memchr2(b'"', b'\\', rest).unwrap_or(rest.len()));
            self.at += plain.len();
            if rest.starts_with(b"\"") {
                self.at += 1;
                let whole = if unescaped.is_empty() {
                    plain
                } else {
                    unescaped.extend_from_slice(plain);
                    &unescaped
                };
                return self.lua.create_string(whole).map(|text| Token::Scalar(Value::String(text)));
            }
            match escaped(rest) {
                Ok((character, length)) => {
                    unescaped.extend_from_slice(plain);
                    unescaped.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
                    self.at += length;
                }
                Err(what) => {
                    self.token_at = self.at;
                    return Ok(Token::Invalid(what));
                }
            }
        }
    }
}

/// The character for the escape that starts the text, and the escape's length.
fn escaped(text: &[u8]) -> std::result::Result<(char, usize), &'static str> {
    let character = match text {
        [] => return Err("unexpected end of string"),
        [_, b'u', ..] => {
            // A character beyond 16 bits takes two escapes.
            let character =
                char::decode_utf16(text.chunks(6).map_while(code_unit)).next().and_then(|it| it.ok());
            return character.map(|it| (it, 6 * it.len_utf16())).ok_or("invalid unicode escape code");
        }
        [_, same @ (b'"' | b'\\' | b'/'), ..] => char::from(*same),
        [_, b'b', ..] => '\x08',
        [_, b't', ..] => '\t',
        [_, b'n', ..] => '\n',
        [_, b'f', ..] => '\x0c',
        [_, b'r', ..] => '\r',
        _ => return Err("invalid escape code"),
    };
    Ok((character, 2))
}

fn code_unit(escape: &[u8]) -> Option<u16> {
    let digits = escape.strip_prefix(b"\\u").filter(|digits| digits.len() == 4)?;
    digits.iter().try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
}
