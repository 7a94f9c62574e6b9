//! Connections between members, clients and the operator: how they are made, and who proves what.

mod bearer;
mod dial;
mod identity;

use rustls::crypto::CryptoProvider;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

pub use self::bearer::{Authorized, Bearer};
pub use self::dial::Dialer;
pub use self::identity::{Identity, Pem};

/// A connection, with or without TLS.
pub type Stream = Box<dyn Io>;

/// What a [`Stream`] can do.
pub trait Io: AsyncRead + AsyncWrite + Send + Sync + Unpin {
    /// The socket beneath, for its options.
    fn tcp(&self) -> &TcpStream;
}

impl Io for TcpStream {
    fn tcp(&self) -> &TcpStream {
        self
    }
}

impl Io for tokio_rustls::client::TlsStream<TcpStream> {
    fn tcp(&self) -> &TcpStream {
        self.get_ref().0
    }
}

impl Io for tokio_rustls::server::TlsStream<TcpStream> {
    fn tcp(&self) -> &TcpStream {
        self.get_ref().0
    }
}

/// For `main`, since the libraries that reach Kubernetes, S3 and collectors bring no provider of their own.
pub fn install_tls_provider() {
    // It fails only if there is one already.
    let _ = provider().install_default();
}

#[expect(deprecated, reason = "ring lacks post-quantum key exchange; it is the smaller provider to build")]
fn provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}
