//! A client of the Redis protocol that hides nothing. The chaos suite and `e2e` use it too.
#![allow(dead_code, reason = "each suite uses a part")]

use std::fmt;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

pub struct Resp(pub BufReader<TcpStream>);

/// A reply with its marker. A nil is a `Line` with the length -1.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Frame {
    Line(char, String),
    Blob(char, Vec<u8>),
    List(char, Vec<Frame>),
}

pub fn encode(words: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut out = format!("*{}\r\n", words.len()).into_bytes();
    for word in words.iter().map(AsRef::as_ref) {
        out.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
    }
    out
}

impl Resp {
    pub fn connect(address: impl ToSocketAddrs) -> Self {
        Self::try_connect(address).unwrap()
    }

    pub fn try_connect(address: impl ToSocketAddrs) -> io::Result<Self> {
        let socket = TcpStream::connect(address)?;
        socket.set_nodelay(true)?;
        // Only there to end a test that hangs.
        socket.set_read_timeout(Some(Duration::from_secs(120)))?;
        Ok(Self(BufReader::with_capacity(1024, socket)))
    }

    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.get_mut().write_all(bytes)
    }

    pub fn try_call(&mut self, words: &[impl AsRef<[u8]>]) -> io::Result<Frame> {
        self.send(&encode(words)).and_then(|()| self.read())
    }

    pub fn call(&mut self, words: &[impl AsRef<[u8]>]) -> Frame {
        self.try_call(words).unwrap()
    }

    /// Sends the words of a line, and gives the reply as text.
    pub fn ask(&mut self, line: &str) -> String {
        self.call(&line.split(' ').collect::<Vec<_>>()).to_string()
    }

    /// Sends the words of a line, and does not wait for the reply.
    pub fn tell(&mut self, line: &str) {
        self.send(&encode(&line.split(' ').collect::<Vec<_>>())).unwrap();
    }

    /// The next reply or message, as text.
    pub fn hear(&mut self) -> String {
        self.read().unwrap().to_string()
    }

    pub fn eval(&mut self, script: &str) -> String {
        self.call(&["EVAL", script, "0"]).to_string()
    }

    pub fn read(&mut self) -> io::Result<Frame> {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line)?;
        let [marker, text @ .., b'\r', b'\n'] = &line[..] else {
            return Err(io::ErrorKind::UnexpectedEof.into());
        };
        let (marker, text) = (char::from(*marker), String::from_utf8_lossy(text).into_owned());
        Ok(match (marker, text.parse::<usize>()) {
            ('$' | '=', Ok(length)) => {
                let mut bytes = vec![0; length + 2];
                self.0.read_exact(&mut bytes)?;
                assert_eq!(bytes.split_off(length), b"\r\n");
                Frame::Blob(marker, bytes)
            }
            ('*' | '~' | '%' | '>', Ok(count)) => {
                let count = if marker == '%' { 2 * count } else { count };
                Frame::List(marker, (0..count).map(|_| self.read()).collect::<io::Result<_>>()?)
            }
            _ => Frame::Line(marker, text),
        })
    }
}

impl Frame {
    #[track_caller]
    pub fn items(self) -> Vec<Self> {
        let Self::List(_, items) = self else { panic!("{self:?} is not a list") };
        items
    }
}

impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Line('$' | '*' | '_', _) => f.write_str("nil"),
            Self::Line(_, text) => f.write_str(text),
            Self::Blob(_, bytes) => f.write_str(&String::from_utf8_lossy(bytes)),
            Self::List(_, items) => {
                write!(f, "[{}]", items.iter().map(Self::to_string).collect::<Vec<_>>().join(" "))
            }
        }
    }
}

impl fmt::Debug for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Line(marker, text) => write!(f, "{marker}{text}"),
            Self::Blob(marker, bytes) => write!(f, "{marker}\"{}\"", bytes.escape_ascii()),
            Self::List(marker, items) => write!(f, "{marker}{items:?}"),
        }
    }
}
