//! The calling end.

use std::future::ready;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tonic::transport::{Channel, Endpoint, Uri};

use crate::identity::{H2, roots};
use crate::{Authorized, Bearer, Identity, Stream, provider};

const RESOLVE_TIMEOUT: Duration = Duration::from_secs(6);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(3);

/// Makes connections for HTTP/2. By default they are plain and carry no token.
#[derive(Clone, Default)]
pub struct Dialer {
    /// What its calls carry.
    pub bearer: Bearer,
    tls: Option<Tls>,
}

#[derive(Clone)]
enum Tls {
    /// The server must have the name that was dialled.
    Client(Arc<ClientConfig>),
    /// Both ends must have the name that all members share.
    Member(Arc<Identity>),
}

impl Dialer {
    /// For a client that trusts these authorities, in PEM.
    pub fn trusting(authorities: &[u8]) -> anyhow::Result<Self> {
        let builder =
            ClientConfig::builder_with_provider(provider().into()).with_safe_default_protocol_versions()?;
        let mut config = builder.with_root_certificates(roots(authorities)?).with_no_client_auth();
        config.alpn_protocols = vec![H2.into()];
        Ok(Self { tls: Some(Tls::Client(config.into())), ..Self::default() })
    }

    /// For a member, or the operator. With no identity its connections are plain.
    pub fn member(identity: Option<Arc<Identity>>) -> Self {
        Self { tls: identity.map(Tls::Member), ..Self::default() }
    }

    /// Connects to `HOST:PORT`.
    pub async fn dial(&self, address: &str) -> io::Result<Stream> {
        let socket = connect(address).await?;
        let (config, name) = match &self.tls {
            None => return Ok(Box::new(socket)),
            Some(Tls::Member(identity)) => identity.as_caller(),
            Some(Tls::Client(config)) => {
                let host =
                    address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']']);
                (config.clone(), ServerName::try_from(host.to_owned()).map_err(io::Error::other)?)
            }
        };
        Ok(Box::new(timeout(HANDSHAKE_TIMEOUT, TlsConnector::from(config).connect(name, socket)).await??))
    }

    /// Opens a gRPC channel whose calls carry the token.
    ///
    /// Left to itself, a channel would dial a dead node again for each waiting call, one after another.
    /// This one gets a single connection, so those calls fail at once and move on.
    pub async fn channel(&self, endpoint: &Endpoint) -> io::Result<Authorized> {
        Ok(self.bearer.clone().on(self.bare_channel(endpoint).await?))
    }

    /// The same, for a caller that chooses what each call carries.
    pub async fn bare_channel(&self, endpoint: &Endpoint) -> io::Result<Channel> {
        let address = endpoint.uri().authority().map_or("", |authority| authority.as_str());
        let mut stream = Some(TokioIo::new(self.dial(address).await?));
        let connector = tower::service_fn(move |_: Uri| {
            ready(stream.take().ok_or_else(|| io::Error::other("the connection was closed")))
        });
        endpoint.connect_with_connector(connector).await.map_err(io::Error::other)
    }
}

async fn connect(address: &str) -> io::Result<TcpStream> {
    let mut addresses: Vec<_> = timeout(RESOLVE_TIMEOUT, lookup_host(address)).await??.collect();
    // A name may stand for every node, and the first of them may be the one that just failed.
    fastrand::shuffle(&mut addresses);
    let mut failure = io::Error::other("the name has no address");
    for address in addresses {
        let connected = timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await;
        match connected.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into())) {
            Ok(socket) => return socket.set_nodelay(true).map(|()| socket),
            Err(cause) => failure = cause,
        }
    }
    Err(failure)
}
