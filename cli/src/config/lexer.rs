//! The tokens of an xl file, as in Xen's `libxlu_cfg_l.l`.
//!
//! One thing is added: `vgpu` may be written in any letter case.

use super::Mistake;
use crate::text::cite;

/// One token of an xl file.
#[derive(Debug, PartialEq, Eq)]
pub enum Token {
    /// The name of a setting.
    Key(String),
    /// A number or a quoted string: `xl` does not tell them apart.
    Atom(Vec<u8>),
    /// `=`
    Assign,
    /// `+=`
    Append,
    /// `[`
    Open,
    /// `]`
    Close,
    /// `,`
    Comma,
    /// `;`
    Semicolon,
    /// The end of a line, with its comment.
    Newline,
    /// The end of the file.
    End,
}

/// Reads tokens one by one.
pub struct Lexer<'a> {
    text: &'a mut [u8],
    position: usize,
    line: usize,
}

impl<'a> Lexer<'a> {
    /// Starts on `text`, in which it rewrites `vgpu` in lower case for `xl`'s sake.
    pub fn new(text: &'a mut [u8]) -> Self {
        Self { text, position: 0, line: 1 }
    }

    /// The next token and its line.
    pub fn token(&mut self) -> Result<(Token, usize), Mistake> {
        self.take_while(|byte| matches!(byte, b' ' | b'\t'));
        if self.rest().starts_with(b"#") {
            self.take_while(|byte| byte != b'\n');
        }
        let line = self.line;
        let token = match *self.rest() {
            [] => Ok(Token::End),
            [b'a'..=b'z' | b'A'..=b'Z', ..] => self.key(),
            [b'0'..=b'9', ..] => self.number(),
            [quote @ (b'"' | b'\''), ..] => self.string(quote),
            _ => self.punctuation(),
        };
        token.map(|token| (token, line)).map_err(|mistake| mistake.at(line))
    }

    fn rest(&self) -> &[u8] {
        &self.text[self.position..]
    }

    fn take_while(&mut self, wanted: impl Fn(u8) -> bool) -> &mut [u8] {
        let start = self.position;
        self.position += self.rest().iter().take_while(|&&byte| wanted(byte)).count();
        &mut self.text[start..self.position]
    }

    fn word(&mut self) -> &mut [u8] {
        self.take_while(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'_'))
    }

    fn key(&mut self) -> Result<Token, Mistake> {
        let word = self.word();
        if word.eq_ignore_ascii_case(b"vgpu") {
            word.make_ascii_lowercase();
        }
        let key = String::from_utf8_lossy(word).into_owned();
        if key.bytes().any(|byte| byte.is_ascii_uppercase()) {
            return Err(Mistake::new(
                format!("xl does not accept the capital letters in {}", cite(&key)),
                format!("write a key as {}, or a value as \"{key}\"", key.to_lowercase()),
            ));
        }
        Ok(Token::Key(key))
    }

    fn number(&mut self) -> Result<Token, Mistake> {
        let word = self.word();
        if word.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f' | b'x')) {
            return Ok(Token::Atom(word.to_vec()));
        }
        Err(Mistake::new(
            format!("{} is not a number", cite(&String::from_utf8_lossy(word))),
            "write a whole number without a unit, or put text in quotes",
        ))
    }

    fn string(&mut self, quote: u8) -> Result<Token, Mistake> {
        let mut value = Vec::new();
        self.position += 1;
        loop {
            match *self.rest() {
                [] | [b'\n', ..] | [b'\\'] | [b'\\', b'\n', ..] => {
                    let advice = format!("close it with {} on the same line", char::from(quote));
                    return Err(Mistake::new("the string has no end", advice));
                }
                [b'\\', escape, ..] => {
                    self.position += 2;
                    // In some code pages, the second byte of a character can be a backslash.
                    value.extend(self.escape(escape).map_err(|mistake| {
                        match str::from_utf8(&value) {
                            Ok(_) => mistake,
                            Err(_) => Mistake::new(
                                "the string is not valid UTF-8",
                                "save the file as UTF-8",
                            ),
                        }
                    })?);
                }
                [byte, ..] => {
                    self.position += 1;
                    if byte == quote {
                        return Ok(Token::Atom(value));
                    }
                    value.push(byte);
                }
            }
        }
    }

    /// `xl` refuses every `\x` escape, and reads three or four digits as nothing at all.
    fn escape(&mut self, escape: u8) -> Result<Option<u8>, Mistake> {
        let digits = self.rest().iter().take(3).take_while(|byte| byte.is_ascii_digit()).count();
        Ok(Some(match escape {
            b'"' | b'\'' | b'\\' => escape,
            b'a' => 0x07,
            b'b' => 0x08,
            b'f' => 0x0c,
            b'n' => b'\n',
            b'r' => b'\r',
            b't' => b'\t',
            b'v' => 0x0b,
            b'0'..=b'7' if digits >= 2 => {
                self.position += digits;
                return Ok(None);
            }
            _ => {
                return Err(Mistake::new(
                    format!("xl does not accept the escape `\\{}`", escape.escape_ascii()),
                    "write the character itself, or \\\\ for a backslash",
                ));
            }
        }))
    }

    fn punctuation(&mut self) -> Result<Token, Mistake> {
        let (token, length) = match self.rest() {
            [b'+', b'=', ..] => (Token::Append, 2),
            [b'=', ..] => (Token::Assign, 1),
            [b'[', ..] => (Token::Open, 1),
            [b']', ..] => (Token::Close, 1),
            [b',', ..] => (Token::Comma, 1),
            [b';', ..] => (Token::Semicolon, 1),
            [b'\n', ..] => (Token::Newline, 1),
            rest => return Err(stray(rest)),
        };
        self.position += length;
        self.line += usize::from(token == Token::Newline);
        Ok(token)
    }
}

fn stray(rest: &[u8]) -> Mistake {
    let found = String::from_utf8_lossy(rest).chars().next().unwrap_or_default();
    let advice = match found {
        '“' | '”' | '„' | '‘' | '’' | '`' => "use straight quotes, \" or '",
        '+' | '-' | '.' | '(' | ')' | ':' => {
            "write KEY = VALUE with text in quotes; xl takes no expressions or signs"
        }
        _ if found.is_whitespace() => "replace it with an ordinary space",
        _ => "put text in quotes, and start a comment with #",
    };
    let code = u32::from(found);
    Mistake::new(format!("unexpected {} (U+{code:04X})", cite(&found.to_string())), advice)
}
