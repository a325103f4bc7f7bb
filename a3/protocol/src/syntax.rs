//! How a record is written: as one line of `key=value` words, so that one xenstore node holds
//! one consistent whole. Readers skip keys that they do not know.

use core::fmt;

/// Why a record could not be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BadRecord {
    /// A word has no `=`.
    NotAPair,
    /// The value of this key is not of its type.
    Value(&'static str),
}

impl fmt::Display for BadRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotAPair => f.write_str("a word is not of the form key=value"),
            Self::Value(key) => write!(f, "bad value for {key}"),
        }
    }
}

impl core::error::Error for BadRecord {}

/// A value that is one word in a record.
pub trait Field: Sized {
    /// Reads the word.
    fn parse(word: &str) -> Option<Self>;
    /// Writes the word.
    fn write(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result;
}

macro_rules! plain_fields {
    ($($type:ty),*) => {$(
        impl Field for $type {
            fn parse(word: &str) -> Option<Self> {
                word.parse().ok()
            }
            fn write(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{self}")
            }
        }
    )*};
}
plain_fields!(u16, u32, u64, bool);

impl<T: Field> Field for Option<T> {
    fn parse(word: &str) -> Option<Self> {
        if word == "none" { Some(None) } else { T::parse(word).map(Some) }
    }
    fn write(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Some(value) => value.write(f),
            None => f.write_str("none"),
        }
    }
}

/// Declares a record. A key that is missing takes the default given here.
macro_rules! record {
    ($(#[$doc:meta])* $name:ident { $($(#[$about:meta])* $key:ident: $type:ty = $default:expr,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub struct $name { $($(#[$about])* pub $key: $type,)* }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: $default,)* }
            }
        }

        impl core::str::FromStr for $name {
            type Err = $crate::BadRecord;
            fn from_str(text: &str) -> Result<Self, Self::Err> {
                let mut record = Self::default();
                for word in text.split_ascii_whitespace() {
                    let (key, value) = word.split_once('=').ok_or($crate::BadRecord::NotAPair)?;
                    $(if key == stringify!($key) {
                        record.$key = $crate::Field::parse(value)
                            .ok_or($crate::BadRecord::Value(stringify!($key)))?;
                    })*
                }
                Ok(record)
            }
        }

        impl core::fmt::Display for $name {
            fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
                let mut gap = "";
                $(
                    write!(f, "{}{}=", core::mem::replace(&mut gap, " "), stringify!($key))?;
                    $crate::Field::write(&self.$key, f)?;
                )*
                Ok(())
            }
        }
    };
}

/// Declares an enum whose values are words.
macro_rules! words {
    ($(#[$doc:meta])* $name:ident { $($(#[$about:meta])* $variant:ident = $word:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($(#[$about])* $variant,)* }

        impl core::fmt::Display for $name {
            fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
                f.pad(match self { $(Self::$variant => $word,)* })
            }
        }

        impl $crate::Field for $name {
            fn parse(word: &str) -> Option<Self> {
                match word { $($word => Some(Self::$variant),)* _ => None }
            }
            fn write(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
                write!(f, "{self}")
            }
        }
    };
}

pub(crate) use {record, words};
