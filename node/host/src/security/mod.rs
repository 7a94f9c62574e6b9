//! Who may come in. Tokens and certificates are files, which are followed while the node runs.

mod browsers;
mod denial;
mod grant;
mod tokens;

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use arc_swap::ArcSwap;
use gmu_transport::{Dialer, Identity, Pem, Stream};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

pub use self::denial::Denial;
pub use self::grant::Grant;
use self::tokens::Tokens;
pub use self::tokens::{Role, Token};

const RELOAD_EVERY: Duration = Duration::from_millis(500);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The first byte of TLS, with which no request of any front end begins.
const TLS_HANDSHAKE: u8 = 0x16;

/// How a node is protected. By default it is not, which only loopback allows.
#[derive(Clone, Debug, Default)]
pub struct SecurityConfig {
    /// A folder with a file of tokens for each role.
    pub credentials: Option<PathBuf>,
    /// A folder with `tls.crt`, `tls.key` and `ca.crt`, and the DNS name that every member's certificate has.
    pub tls: Option<(PathBuf, String)>,
    /// Clients must use TLS. Otherwise they may.
    pub client_tls: bool,
    /// It may listen beyond loopback with no tokens or no certificate.
    pub insecure: bool,
}

/// The tokens and the certificate that are in force.
#[derive(Default)]
pub struct Security {
    config: SecurityConfig,
    /// None if it is open.
    tokens: Option<ArcSwap<Tokens>>,
    identity: Option<Arc<Identity>>,
    serves_loopback_only: bool,
}

/// What a client's connection is like.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wire {
    /// It has no TLS.
    Plain,
    /// It has TLS.
    Tls,
}

impl Security {
    /// Reads the files, and follows them from then on. It refuses to leave an address beyond loopback unprotected.
    pub fn load(
        config: SecurityConfig,
        clients: &[SocketAddr],
        peer: Option<SocketAddr>,
    ) -> anyhow::Result<Arc<Self>> {
        let is_exposed = |address: &SocketAddr| !address.ip().to_canonical().is_loopback();
        if let Some(address) = clients.iter().find(|address| is_exposed(address)) {
            let fix = "pass --credentials, listen on loopback, or pass --insecure";
            ensure!(
                config.credentials.is_some() || config.insecure,
                "anyone who reaches {address} could read and write every key; {fix}"
            );
        }
        if let Some(address) = peer.filter(is_exposed) {
            let fix = "pass --tls, listen on loopback, or pass --insecure";
            ensure!(
                config.tls.is_some() || config.insecure,
                "anyone who reaches {address} could act as a member; {fix}"
            );
        }
        let tokens = config.credentials.as_deref().map(Tokens::read).transpose()?;
        ensure!(
            tokens.as_ref().is_none_or(|tokens| !tokens.is_empty()),
            "the folder of credentials has no token in admin, read-write or read-only"
        );
        let identity =
            config.tls.as_ref().map(|(folder, name)| Identity::new(Pem::read(folder)?, name)).transpose()?;
        let (tokens, identity) = (tokens.map(ArcSwap::from_pointee), identity.map(Arc::new));
        let security = Arc::new(Self {
            config,
            tokens,
            identity,
            serves_loopback_only: !clients.iter().any(is_exposed),
        });
        tokio::spawn(security.clone().follow());
        Ok(security)
    }

    async fn follow(self: Arc<Self>) {
        let mut complaint = String::new();
        while self.tokens.is_some() || self.identity.is_some() {
            sleep(RELOAD_EVERY).await;
            let failures = [self.reload_tokens(), self.reload_identity()].into_iter().filter_map(Result::err);
            let latest = failures.map(|error| format!("{error:#}; ")).collect::<String>();
            if !latest.is_empty() && latest != complaint {
                tracing::warn!("{latest}keeping what was there before");
            }
            complaint = latest;
        }
    }

    fn reload_tokens(&self) -> anyhow::Result<()> {
        let Some((current, folder)) = self.tokens.as_ref().zip(self.config.credentials.as_ref()) else {
            return Ok(());
        };
        let tokens = Tokens::read(folder)?;
        if **current.load() != tokens {
            current.store(tokens.into());
            tracing::info!("the tokens changed");
        }
        Ok(())
    }

    fn reload_identity(&self) -> anyhow::Result<()> {
        if let Some((identity, (folder, _))) = self.identity.as_ref().zip(self.config.tls.as_ref())
            && identity.replace(Pem::read(folder)?)?
        {
            tracing::info!("the certificate changed");
        }
        Ok(())
    }

    /// Whether clients need no token.
    pub fn is_open(&self) -> bool {
        self.tokens.is_none()
    }

    /// What the token allows at this moment.
    pub fn grant_of(&self, token: Option<Token>) -> Result<Grant, Denial> {
        let Some(tokens) = &self.tokens else { return Ok(Grant::of(Role::Admin)) };
        tokens.load().grant_of(token.ok_or(Denial::NoToken)?).ok_or(Denial::WrongToken)
    }

    /// The name of the token's user. None for the token of a role.
    pub fn user_of(&self, token: Token) -> Option<Arc<str>> {
        self.tokens.as_ref()?.load().user_of(token)
    }

    /// Refuses a client without TLS, if the cluster requires it.
    pub fn check_wire(&self, wire: Wire) -> Result<(), Denial> {
        if self.config.client_tls && wire == Wire::Plain { Err(Denial::NoTls) } else { Ok(()) }
    }

    /// Connects to other members.
    pub fn member_dialer(&self) -> Dialer {
        Dialer::member(self.identity.clone())
    }

    /// Checks a member's certificate, if members have any.
    pub async fn accept_member(&self, socket: TcpStream) -> io::Result<Stream> {
        match &self.identity {
            Some(identity) => timeout(HANDSHAKE_TIMEOUT, identity.accept_member(socket)).await?,
            None => Ok(Box::new(socket)),
        }
    }

    /// One port takes both, so that probes need no TLS and clients can move to it one by one.
    pub async fn accept_client(&self, socket: TcpStream) -> io::Result<(Stream, Wire)> {
        let mut first = [0];
        match &self.identity {
            Some(identity) if socket.peek(&mut first).await? == 1 && first == [TLS_HANDSHAKE] => {
                Ok((timeout(HANDSHAKE_TIMEOUT, identity.accept_client(socket)).await??, Wire::Tls))
            }
            _ => Ok((Box::new(socket), Wire::Plain)),
        }
    }
}
