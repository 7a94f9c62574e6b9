//! An HTTP client that sends exactly what it is given, and all of it before it reads.

use std::{
    collections::BTreeMap,
    io::{self, Read, Write},
    net::TcpStream,
};

use serde::Deserialize;
use serde_json::Value;

use super::PATIENCE;

/// An address.
#[derive(Clone, Debug, Deserialize)]
pub struct Http(pub String);

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    head: String,
    pub body: Vec<u8>,
}

impl Http {
    pub fn get(&self, path: &str) -> Reply {
        self.send("GET", path, &[], b"")
    }

    pub fn try_get(&self, path: &str) -> Option<Reply> {
        self.raw(&request("GET", path, &[], b"")).ok()
    }

    pub fn put(&self, path: &str, value: impl AsRef<[u8]>) -> Reply {
        self.send("PUT", path, &[], value.as_ref())
    }

    pub fn txn(&self, document: &Value) -> Reply {
        self.send("POST", "/v1/txn", &[], document.to_string().as_bytes())
    }

    pub fn send(&self, method: &str, path: &str, headers: &[(&str, &str)], body: &[u8]) -> Reply {
        self.raw(&request(method, path, headers, body)).unwrap()
    }

    /// Reads one reply, which ends at its `Content-Length` or with the connection.
    pub fn raw(&self, request: &[u8]) -> io::Result<Reply> {
        let mut socket = TcpStream::connect(&self.0)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.write_all(request)?;
        let mut socket = io::BufReader::new(socket);
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            if io::BufRead::read_line(&mut socket, &mut head)? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        let mut reply = Reply { status: head[9..12].parse().unwrap(), head, body: Vec::new() };
        let length = reply.header("content-length").map_or(u64::MAX, |length| length.parse().unwrap());
        socket.take(length).read_to_end(&mut reply.body)?;
        Ok(reply)
    }

    /// The server-sent events of a path, each as its fields.
    pub fn events(
        &self,
        path: &str,
        headers: &[(&str, &str)],
    ) -> impl Iterator<Item = BTreeMap<String, String>> + use<> {
        let mut socket = TcpStream::connect(&self.0).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        // In HTTP/1.0 the body has no chunks.
        let request =
            String::from_utf8(request("GET", path, headers, b"")).unwrap().replace("HTTP/1.1", "HTTP/1.0");
        socket.write_all(request.as_bytes()).unwrap();
        let mut lines = io::BufRead::lines(io::BufReader::new(socket)).map(Result::unwrap);
        let head = Vec::from_iter(lines.by_ref().take_while(|line| !line.is_empty()));
        assert!(head.iter().any(|line| line == "content-type: text/event-stream"), "{head:?}");
        std::iter::from_fn(move || {
            let field =
                |line: String| line.split_once(": ").map(|(name, value)| (name.to_owned(), value.to_owned()));
            Some(BTreeMap::from_iter(lines.by_ref().map_while(field))).filter(|fields| !fields.is_empty())
        })
    }

    /// The sum of the series of `name` whose labels contain `label`.
    pub fn metric(&self, name: &str, label: &str) -> f64 {
        let text = String::from_utf8(self.get("/metrics").body).unwrap();
        let samples = text.lines().filter_map(|line| line.strip_prefix(name)?.rsplit_once(' '));
        let samples = samples
            .filter(|(labels, _)| (labels.is_empty() || labels.starts_with('{')) && labels.contains(label));
        samples.map(|(_, value)| value.parse::<f64>().unwrap()).sum()
    }
}

fn request(method: &str, path: &str, headers: &[(&str, &str)], body: &[u8]) -> Vec<u8> {
    let headers: String = headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
    let head = format!(
        "{method} {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nContent-Length: {}\r\n{headers}\r\n",
        body.len()
    );
    [head.as_bytes(), body].concat()
}

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(':'));
        headers.find(|(found, _)| found.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).expect(&self.head)
    }

    /// The body of a reply that must have been a success.
    #[track_caller]
    pub fn text(&self) -> &str {
        let text = str::from_utf8(&self.body).unwrap();
        assert_eq!(self.status / 100, 2, "{text}");
        text
    }

    #[track_caller]
    pub fn assert_refused(&self, status: u16, code: &str) {
        let error = self.json();
        assert_eq!((self.status, error["code"].as_str()), (status, Some(code)), "{error}");
        assert!(error["message"].as_str().is_some_and(|message| !message.is_empty()));
    }
}
