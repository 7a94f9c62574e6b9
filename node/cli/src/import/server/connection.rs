//! A connection to the server that is copied, in RESP2.

use std::{
    io::{self, BufRead, BufReader, ErrorKind, Read, Write},
    net::{TcpStream, ToSocketAddrs},
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, pem::PemObject};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use rustls_platform_verifier::BuilderVerifierExt;

use super::Address;

const MAX_LINE_BYTES: u64 = 64 << 10;
pub const NOT_REDIS: &str = "the server does not answer as Redis does";

#[derive(clap::Args)]
#[command(next_help_heading = "From Redis")]
pub struct Tls {
    /// For rediss://, trust this file's authorities instead of the system's
    #[arg(long, value_name = "FILE")]
    source_ca: Option<PathBuf>,
    /// For rediss://, show the certificate in this file, which has its private key too
    #[arg(long, value_name = "FILE")]
    source_cert: Option<PathBuf>,
}

impl Tls {
    pub fn is_given(&self) -> bool {
        self.source_ca.is_some() || self.source_cert.is_some()
    }

    fn config(&self) -> Result<ClientConfig> {
        let certificates = |path: &PathBuf| {
            let all = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
            let all = all.with_context(|| format!("cannot read {}", path.display()))?;
            ensure!(!all.is_empty(), "{} has no certificate in PEM", path.display());
            Ok(all)
        };
        let provider = CryptoProvider::get_default().context("no provider of TLS is installed")?;
        let builder =
            ClientConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions()?;
        let builder = match &self.source_ca {
            None => builder.with_platform_verifier()?,
            Some(path) => {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(certificates(path)?);
                builder.with_root_certificates(roots)
            }
        };
        let Some(path) = &self.source_cert else { return Ok(builder.with_no_client_auth()) };
        let key = PrivateKeyDer::from_pem_file(path);
        let key = key.with_context(|| format!("cannot read a private key from {}", path.display()))?;
        Ok(builder.with_client_auth_cert(certificates(path)?, key)?)
    }
}

trait Socket: Read + Write {}

impl<T: Read + Write> Socket for T {}

/// A reply, or the text of the error that the server has sent instead.
pub type Answer<T> = Result<T, String>;

pub struct Connection {
    socket: BufReader<Box<dyn Socket>>,
    unsent: Vec<u8>,
}

/// Leaves no `io::Error` among the causes, or a broken pipe would be taken for a closed standard output.
fn lost(cause: io::Error) -> anyhow::Error {
    match cause.kind() {
        ErrorKind::WouldBlock | ErrorKind::TimedOut => {
            anyhow!("the server was silent for longer than --timeout")
        }
        _ => anyhow!("the connection to the server failed: {cause}"),
    }
}

fn connect(host: &str, port: u16, timeout: Duration) -> io::Result<TcpStream> {
    let mut failure = io::Error::other("the name has no address");
    for address in (host, port).to_socket_addrs()? {
        match TcpStream::connect_timeout(&address, timeout) {
            Ok(socket) => {
                socket.set_read_timeout(Some(timeout))?;
                socket.set_write_timeout(Some(timeout))?;
                return socket.set_nodelay(true).map(|()| socket);
            }
            Err(cause) => failure = cause,
        }
    }
    Err(failure)
}

impl Connection {
    /// Connects and signs in.
    pub fn open(address: &Address, tls: &Tls, timeout: Duration) -> Result<Self> {
        let (host, config) =
            (address.host.trim_matches(['[', ']']), address.has_tls.then(|| tls.config()).transpose()?);
        let plain =
            connect(host, address.port, timeout).map_err(|cause| anyhow!("cannot connect: {cause}"))?;
        let socket: Box<dyn Socket> = match config {
            None => Box::new(plain),
            Some(config) => {
                let name = ServerName::try_from(host.to_owned())?;
                Box::new(StreamOwned::new(ClientConnection::new(config.into(), name)?, plain))
            }
        };
        let mut connection = Self { socket: BufReader::with_capacity(64 << 10, socket), unsent: Vec::new() };
        match &address.password {
            None => connection.send(&[b"PING"]),
            Some(password) if address.user.is_empty() => connection.send(&[b"AUTH", password]),
            Some(password) => connection.send(&[b"AUTH", &address.user, password]),
        }
        let hint = match address.has_tls {
            true => "the server's first answer did not come; a private authority needs --source-ca",
            false => "the server's first answer did not come; if it wants TLS, write rediss://",
        };
        if let Err(refusal) = connection.line(b'+').context(hint)? {
            let refusal = refusal.trim_end_matches('.');
            bail!("the server says: {refusal}; give its password in the URL or in REDISCLI_AUTH");
        }
        Ok(connection)
    }

    /// The command goes out when the next reply is awaited.
    pub fn send(&mut self, words: &[&[u8]]) {
        self.unsent.extend(format!("*{}\r\n", words.len()).bytes());
        for word in words {
            self.unsent.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
        }
    }

    /// The next line of a reply, after the marker that it must begin with.
    pub fn line(&mut self, marker: u8) -> Result<Answer<String>> {
        let socket = self.socket.get_mut();
        socket.write_all(&std::mem::take(&mut self.unsent)).and_then(|()| socket.flush()).map_err(lost)?;
        let mut line = Vec::new();
        // A server that is making a snapshot sends empty lines meanwhile.
        while matches!(line[..], [] | [b'\n']) {
            line.clear();
            let read =
                self.socket.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line).map_err(lost)?;
            ensure!(read > 0, "the server closed the connection");
        }
        let text = |bytes| String::from_utf8_lossy(bytes).replace(char::is_control, " ").trim().to_owned();
        match &line[..] {
            [b'-', error @ .., b'\r', b'\n'] => Ok(Err(text(error))),
            [first, rest @ .., b'\r', b'\n'] if *first == marker => Ok(Ok(text(rest))),
            _ => bail!(NOT_REDIS),
        }
    }

    /// An integer, or the length of an array or of a string.
    pub fn number(&mut self, marker: u8) -> Result<Answer<i64>> {
        match self.line(marker)? {
            Ok(text) => text.parse().map(Ok).context(NOT_REDIS),
            Err(refusal) => Ok(Err(refusal)),
        }
    }

    /// None for a nil.
    pub fn string(&mut self) -> Result<Answer<Option<Vec<u8>>>> {
        let length = match self.number(b'$')? {
            Ok(..0) => return Ok(Ok(None)),
            Ok(length) => length.unsigned_abs(),
            Err(refusal) => return Ok(Err(refusal)),
        };
        let mut string = Vec::new();
        self.socket.by_ref().take(length).read_to_end(&mut string).map_err(lost)?;
        self.socket.read_exact(&mut [0; 2]).map_err(lost)?;
        Ok(Ok(Some(string)))
    }

    pub fn info(&mut self, section: &str) -> Result<Answer<String>> {
        self.send(&[b"INFO", section.as_bytes()]);
        Ok(self.string()?.map(|text| String::from_utf8_lossy(&text.unwrap_or_default()).into_owned()))
    }

    /// Appends whatever has arrived, and at least one byte.
    pub fn read_some(&mut self, bytes: &mut Vec<u8>) -> Result<()> {
        let arrived = self.socket.fill_buf().map_err(lost)?;
        let length = arrived.len();
        ensure!(length > 0, "the server closed the connection");
        bytes.extend_from_slice(arrived);
        self.socket.consume(length);
        Ok(())
    }
}
