//! The certificate that the members of one cluster share.
//!
//! An authority may vouch for many clusters, so a member also proves a name that only its own cluster has.

use std::io;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use arc_swap::ArcSwap;
use rustls::client::danger::ServerCertVerifier;
use rustls::client::{Resumption, WebPkiServerVerifier, verify_server_name};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use crate::{Stream, provider};

pub(crate) const H2: &[u8] = b"h2";

/// The three files of a TLS Secret, as cert-manager writes it.
#[derive(Clone, PartialEq, Eq)]
pub struct Pem {
    /// `tls.crt`.
    pub chain: Vec<u8>,
    /// `tls.key`.
    pub key: Vec<u8>,
    /// `ca.crt`.
    pub authorities: Vec<u8>,
}

/// A member's certificate and whom it trusts. Both can be replaced while connections stay open.
pub struct Identity {
    name: ServerName<'static>,
    configs: ArcSwap<Configs>,
}

struct Configs {
    pem: Pem,
    caller: Arc<ClientConfig>,
    for_members: TlsAcceptor,
    for_clients: TlsAcceptor,
}

impl Pem {
    /// Takes each file from `get`.
    pub fn from_files(get: impl Fn(&str) -> anyhow::Result<Vec<u8>>) -> anyhow::Result<Self> {
        Ok(Self { chain: get("tls.crt")?, key: get("tls.key")?, authorities: get("ca.crt")? })
    }

    /// Reads them from a folder.
    pub fn read(folder: &Path) -> anyhow::Result<Self> {
        Self::from_files(|file| {
            std::fs::read(folder.join(file))
                .with_context(|| format!("cannot read {}", folder.join(file).display()))
        })
    }
}

impl Identity {
    /// Refuses a certificate with which the other members would refuse this one.
    pub fn new(pem: Pem, name: &str) -> anyhow::Result<Self> {
        let name =
            ServerName::try_from(name.to_owned()).with_context(|| format!("{name:?} is not a DNS name"))?;
        Ok(Self { configs: ArcSwap::from_pointee(Configs::new(pem, &name)?), name })
    }

    /// Uses these files for later connections, and says whether they are new. If they are unfit, the old ones stay.
    pub fn replace(&self, pem: Pem) -> anyhow::Result<bool> {
        let is_new = self.configs.load().pem != pem;
        if is_new {
            self.configs.store(Configs::new(pem, &self.name)?.into());
        }
        Ok(is_new)
    }

    /// Admits only a member of this cluster.
    pub async fn accept_member(&self, socket: TcpStream) -> io::Result<Stream> {
        let handshake = self.configs.load().for_members.accept(socket);
        let stream = handshake.await?;
        let theirs = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
        check_name(theirs.ok_or(io::ErrorKind::PermissionDenied)?, &self.name).map_err(io::Error::other)?;
        Ok(Box::new(stream))
    }

    /// Asks for no certificate, since clients show tokens.
    pub async fn accept_client(&self, socket: TcpStream) -> io::Result<Stream> {
        let handshake = self.configs.load().for_clients.accept(socket);
        Ok(Box::new(handshake.await?))
    }

    pub(crate) fn as_caller(&self) -> (Arc<ClientConfig>, ServerName<'static>) {
        (self.configs.load().caller.clone(), self.name.clone())
    }
}

impl Configs {
    fn new(pem: Pem, name: &ServerName<'_>) -> anyhow::Result<Self> {
        let chain = certificates(&pem.chain).context("tls.crt is not usable")?;
        // The parser's own message could quote the key.
        let key =
            PrivateKeyDer::from_pem_slice(&pem.key).ok().context("tls.key holds no private key in PEM")?;
        let (roots, provider) =
            (roots(&pem.authorities).context("ca.crt is not usable")?, Arc::new(provider()));
        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build()?;
        check_name(&chain[0], name)
            .with_context(|| format!("tls.crt must have the DNS name {}", name.to_str()))?;

        let (own, rest, now) = (&chain[0], &chain[1..], UnixTime::now());
        let as_server =
            WebPkiServerVerifier::builder_with_provider(roots.clone(), provider.clone()).build()?;
        let unfit = |role| format!("under ca.crt, tls.crt is not valid for {role} authentication");
        as_server.verify_server_cert(own, rest, name, &[], now).with_context(|| unfit("server"))?;
        verifier.verify_client_cert(own, rest, now).with_context(|| unfit("client"))?;

        let caller =
            ClientConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions()?;
        let caller =
            caller.with_root_certificates(roots).with_client_auth_cert(chain.clone(), key.clone_key());
        let mut caller = caller.context("tls.key does not fit tls.crt")?;
        (caller.alpn_protocols, caller.resumption) = (vec![H2.into()], Resumption::disabled());

        let server = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
        let acceptor = |verifier| {
            let mut config = server
                .clone()
                .with_client_cert_verifier(verifier)
                .with_single_cert(chain.clone(), key.clone_key())?;
            config.alpn_protocols = vec![H2.into(), b"http/1.1".into()];
            anyhow::Ok(TlsAcceptor::from(Arc::new(config)))
        };
        let (for_members, for_clients) =
            (acceptor(verifier)?, acceptor(WebPkiClientVerifier::no_client_auth())?);
        Ok(Self { pem, caller: caller.into(), for_members, for_clients })
    }
}

fn check_name(certificate: &CertificateDer<'_>, name: &ServerName<'_>) -> Result<(), rustls::Error> {
    verify_server_name(&ParsedCertificate::try_from(certificate)?, name)
}

fn certificates(pem: &[u8]) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let certificates = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().unwrap_or_default();
    ensure!(!certificates.is_empty(), "it holds no certificate in PEM");
    Ok(certificates)
}

pub(crate) fn roots(pem: &[u8]) -> anyhow::Result<Arc<RootCertStore>> {
    let mut roots = RootCertStore::empty();
    let (added, _) = roots.add_parsable_certificates(certificates(pem)?);
    ensure!(added > 0, "none of its certificates can be read");
    Ok(roots.into())
}
