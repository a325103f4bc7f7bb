//! The grammar of an xl file, as in Xen's `libxlu_cfg_y.y`, and the way back to text.

use std::collections::BTreeMap;

use super::lexer::{Lexer, Token};
use super::{Mistake, decode};
use crate::text::cite;

/// No setting of `xl` nests lists more than two deep.
const MAX_NESTING: usize = 64;

/// The value of a setting.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    /// A number or a string.
    Atom(Vec<u8>),
    /// A list in brackets.
    List(Vec<Value>),
}

impl Value {
    /// The statement that gives `key` this value, whatever bytes it holds.
    pub fn statement(&self, key: &str) -> Vec<u8> {
        [key.as_bytes(), b" = ", &self.spelling(), b"\n"].concat()
    }

    fn spelling(&self) -> Vec<u8> {
        match self {
            Self::Atom(bytes) => {
                let escaped = bytes.iter().flat_map(|&byte| match byte {
                    b'"' | b'\\' | b'\n' | b'\r' => std::ascii::escape_default(byte).collect(),
                    _ => vec![byte],
                });
                [b'"'].into_iter().chain(escaped).chain([b'"']).collect()
            }
            Self::List(items) => {
                let items: Vec<_> = items.iter().map(Self::spelling).collect();
                [&b"["[..], &items.join(&b", "[..]), b"]"].concat()
            }
        }
    }
}

/// The statement that sets `key` to the text of `value`.
pub fn statement(key: &str, value: impl ToString) -> Vec<u8> {
    Value::Atom(value.to_string().into_bytes()).statement(key)
}

/// A key's final value. A later `=` replaces an earlier one, and `+=` extends it.
#[derive(Clone, Debug)]
pub struct Setting {
    /// The value.
    pub value: Value,
    /// The line of the last statement that set it.
    pub line: usize,
    /// The value that a later `=` replaced, and its line.
    pub replaced: Option<(Value, usize)>,
    /// The atoms that make up the value, each with its own line.
    pieces: Vec<(Vec<u8>, usize)>,
}

impl Setting {
    /// The line on which `text`, a part of the value, was written.
    pub fn line_of(&self, text: &str) -> usize {
        let holds = |piece: &[u8]| String::from_utf8_lossy(piece).contains(text);
        self.pieces.iter().find(|(piece, _)| holds(piece)).map_or(self.line, |&(_, line)| line)
    }
}

/// A parsed xl file.
#[derive(Clone, Debug)]
pub struct XlFile {
    /// The file in a form that `xl` accepts, with every line in its place.
    pub text: Vec<u8>,
    /// Its settings.
    pub settings: BTreeMap<String, Setting>,
}

impl XlFile {
    /// Parses the contents of a file.
    pub fn parse(file: &[u8]) -> Result<Self, Mistake> {
        let mut text = decode::normalise(file)?;
        let parser = Parser { lexer: Lexer::new(&mut text), line: 1, pieces: Vec::new() };
        let settings = parser.file()?;
        Ok(Self { text, settings })
    }

    /// The value of `key` and its line, if it is given. It must be a single value in UTF-8.
    pub fn string(&self, key: &str) -> Result<Option<(&str, usize)>, Mistake> {
        let Some(Setting { value, line, .. }) = self.settings.get(key) else { return Ok(None) };
        let text = match value {
            Value::Atom(bytes) => str::from_utf8(bytes).map_err(|_| {
                Mistake::new(format!("{key} is not valid UTF-8"), "save the file as UTF-8")
            }),
            Value::List(_) => Err(Mistake::new(format!("{key} is a list"), "drop the brackets")),
        };
        text.map(|text| Some((text, *line))).map_err(|mistake| mistake.at(*line))
    }

    /// The value of `key`, if it is a number. `xl` reads those as C does: in hexadecimal after
    /// `0x`, and in octal after `0`.
    pub fn number(&self, key: &str) -> Option<u32> {
        let text = self.string(key).ok()??.0.trim_start();
        match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
            Some(digits) => u32::from_str_radix(digits, 16).ok(),
            None => u32::from_str_radix(text, if text.starts_with('0') { 8 } else { 10 }).ok(),
        }
    }
}

struct Parser<'a> {
    lexer: Lexer<'a>,
    /// The line of the last token.
    line: usize,
    /// The atoms of the statement being read.
    pieces: Vec<(Vec<u8>, usize)>,
}

impl Parser<'_> {
    fn token(&mut self) -> Result<Token, Mistake> {
        let (token, line) = self.lexer.token()?;
        self.line = line;
        Ok(token)
    }

    fn token_on_any_line(&mut self) -> Result<Token, Mistake> {
        loop {
            match self.token()? {
                Token::Newline => {}
                token => return Ok(token),
            }
        }
    }

    fn mistake<T>(&self, what: impl Into<String>, advice: &str) -> Result<T, Mistake> {
        Err(Mistake::new(what, advice).at(self.line))
    }

    fn file(mut self) -> Result<BTreeMap<String, Setting>, Mistake> {
        let mut settings = BTreeMap::new();
        loop {
            match self.token()? {
                Token::End => return Ok(settings),
                Token::Newline | Token::Semicolon => {}
                Token::Key(key) => {
                    let setting = self.statement(&key, settings.remove(&key))?;
                    settings.insert(key, setting);
                }
                _ => return self.mistake("expected a key", "write each setting as KEY = VALUE"),
            }
        }
    }

    fn statement(&mut self, key: &str, earlier: Option<Setting>) -> Result<Setting, Mistake> {
        let (earlier, replaced) = match self.token()? {
            Token::Assign => (None, earlier.map(|setting| (setting.value, setting.line))),
            Token::Append => (earlier, None),
            _ => {
                let what = format!("expected = after {}", cite(key));
                return self.mistake(what, "write KEY = VALUE, or start a comment with #");
            }
        };
        let line = self.line;
        let first = self.token()?;
        let value = self.value(first, 0)?;
        if !matches!(self.token()?, Token::Newline | Token::Semicolon | Token::End) {
            let what = format!("more text follows the value of {}", cite(key));
            return self.mistake(what, "put the whole value in one pair of quotes or brackets");
        }
        let pieces = std::mem::take(&mut self.pieces);
        let Some(earlier) = earlier else { return Ok(Setting { value, line, replaced, pieces }) };
        let value = match (earlier.value, value) {
            (Value::Atom(head), Value::Atom(tail)) => Value::Atom([head, tail].concat()),
            (Value::List(head), Value::List(tail)) => Value::List([head, tail].concat()),
            _ => {
                let what = format!("+= joins a list and a string in {}", cite(key));
                return self.mistake(what, "write both parts as lists, or both as strings");
            }
        };
        let pieces = [earlier.pieces, pieces].concat();
        Ok(Setting { value, line, replaced: earlier.replaced, pieces })
    }

    fn value(&mut self, first: Token, depth: usize) -> Result<Value, Mistake> {
        match first {
            Token::Atom(bytes) => {
                self.pieces.push((bytes.clone(), self.line));
                Ok(Value::Atom(bytes))
            }
            Token::Open if depth < MAX_NESTING => self.list(depth + 1),
            Token::Open => self.mistake("the lists nest too deeply", "remove the extra brackets"),
            Token::Key(word) => {
                self.mistake(format!("{} is not a value", cite(&word)), "put the value in quotes")
            }
            _ => self.mistake("expected a value", "write a number, text in quotes, or a [list]"),
        }
    }

    fn list(&mut self, depth: usize) -> Result<Value, Mistake> {
        let unclosed = Mistake::new("the list has no end", "close it with ]").at(self.line);
        let mut items = Vec::new();
        loop {
            match self.token_on_any_line()? {
                Token::Close => return Ok(Value::List(items)),
                Token::End => return Err(unclosed),
                first => items.push(self.value(first, depth)?),
            }
            match self.token_on_any_line()? {
                Token::Comma => {}
                Token::Close => return Ok(Value::List(items)),
                Token::End | Token::Key(_) => return Err(unclosed),
                _ => return self.mistake("expected , or ]", "put a comma between list items"),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn value(file: &str) -> Value {
        XlFile::parse(file.as_bytes()).unwrap().settings["a"].value.clone()
    }

    fn atom(text: &str) -> Value {
        Value::Atom(text.into())
    }

    #[test]
    fn reads_what_xl_reads() {
        assert_eq!(value("# a = 1\nb.c_2=0x1f;;a='x#;\"' # no newline"), atom("x#;\""));
        assert_eq!(value("a = 1\na = 2"), atom("2"));
        assert_eq!(value(r#"a = "\"\\\t\101z""#), atom("\"\\\tz"));
        let nested = Value::List(vec![atom("1"), Value::List(vec![])]);
        assert_eq!(value("a = [ # one\n 1\n,\n[\n],\n]"), nested);
    }

    #[test]
    fn append_extends_strings_and_lists() {
        assert_eq!(value("a += 'x'; a += 1"), atom("x1"));
        assert_eq!(value("a = [1]\na += [2]"), Value::List(vec![atom("1"), atom("2")]));
        assert_eq!(value("a = 'x'; a += 'y'; a = 'z'"), atom("z"));
    }

    #[test]
    fn refuses_what_xl_refuses_and_names_the_line() {
        for bad in [
            "a = hvm",
            "a = -1",
            "a = 512M",
            "A = 1",
            "a = 'x",
            "a =\n1",
            "a = 1 b = 2",
            "a = [1 2]",
            "a = [,]",
            "a = [1,\n2",
            "a = [1\nb = 2",
            "a = 1; a += [2]",
            r"a = '\x41'",
            r"a = '\0'",
            "a = “x”",
            "a",
            "= 1",
        ] {
            let mistake = XlFile::parse(format!("ok = 1\n{bad}\n").as_bytes()).unwrap_err();
            assert_eq!(mistake.line, Some(2), "{bad}");
        }
    }

    #[test]
    fn half_a_character_of_shift_jis_is_not_taken_for_an_escape() {
        assert!(XlFile::parse(b"name = '\x95\x5cz'").unwrap_err().advice.contains("UTF-8"));
    }

    #[test]
    fn any_text_survives_being_written_out() {
        let value = Value::List(vec![Value::Atom((1..=255).collect()), atom("\"; b = '\\")]);
        assert_eq!(XlFile::parse(&value.statement("a")).unwrap().settings["a"].value, value);
    }

    #[test]
    fn endless_nesting_is_refused() {
        let file = format!("a = {}", "[".repeat(1_000_000));
        assert!(XlFile::parse(file.as_bytes()).unwrap_err().what.contains("deeply"));
    }

    #[test]
    fn the_text_for_xl_has_vgpu_in_lower_case() {
        assert_eq!(XlFile::parse(b"VGpu = 'X'\r\n").unwrap().text, b"vgpu = 'X'\n");
    }
}
