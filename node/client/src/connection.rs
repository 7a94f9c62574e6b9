//! The connection to one node, and the move to the next when it fails.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use gmu_engine::Database;
use gmu_proto::{MAX_REQUEST_BYTES, v1::store_client::StoreClient};
use gmu_transport::{Authorized, Dialer};
use tokio::sync::OnceCell;
use tonic::transport::{Channel, Endpoint, Uri};

use crate::{Error, ErrorKind, kept::KeptCalls};

/// The silence during a call after which the node is pinged.
const PING_AFTER: Duration = Duration::from_millis(500);
const PING_TIMEOUT: Duration = Duration::from_secs(2);
/// Many times a stream's window, so that scans that nobody reads do not hold up other calls.
const CONNECTION_WINDOW_BYTES: u32 = 64 << 20;

pub(crate) const MAX_ANSWER_BYTES: usize = 2 * MAX_REQUEST_BYTES;

pub(crate) type Stub = StoreClient<Authorized>;

pub(crate) fn stub(channel: Authorized) -> Stub {
    Stub::new(channel).max_decoding_message_size(MAX_ANSWER_BYTES)
}

/// The endpoints, and the connection that calls use now.
pub(crate) struct Connections {
    pub dialer: Dialer,
    endpoints: Vec<Endpoint>,
    current: Mutex<Arc<Connection>>,
}

/// One TCP connection, made on first use and never made again.
pub(crate) struct Connection {
    index: usize,
    endpoint: Endpoint,
    channel: OnceCell<Result<Channel, Error>>,
    /// By database, since a call names its database when it begins.
    pub kept: [KeptCalls; Database::COUNT],
}

impl Connections {
    pub fn new(endpoints: impl IntoIterator<Item = impl AsRef<str>>, dialer: Dialer) -> Result<Self, Error> {
        let endpoints: Vec<_> =
            endpoints.into_iter().map(|text| parse(text.as_ref())).collect::<Result<_, _>>()?;
        if endpoints.is_empty() {
            return Err(Error::new(ErrorKind::Invalid, "bad_endpoint", "give at least one endpoint"));
        }
        Ok(Self { current: Mutex::new(Connection::new(&endpoints, 0)), endpoints, dialer })
    }

    pub fn count(&self) -> usize {
        self.endpoints.len()
    }

    pub fn addresses(&self) -> Vec<String> {
        self.endpoints.iter().map(|endpoint| address_of(endpoint).to_owned()).collect()
    }

    pub fn current(&self) -> Arc<Connection> {
        self.current.lock().expect("no holder panics").clone()
    }

    /// Moves on from `failed`, unless another call already has. Calls in progress on it go on.
    pub fn leave(&self, failed: &Arc<Connection>) {
        let mut current = self.current.lock().expect("no holder panics");
        if Arc::ptr_eq(&current, failed) {
            *current = Connection::new(&self.endpoints, (failed.index + 1) % self.endpoints.len());
        }
    }
}

impl Connection {
    fn new(endpoints: &[Endpoint], index: usize) -> Arc<Self> {
        Arc::new(Self {
            index,
            endpoint: endpoints[index].clone(),
            channel: OnceCell::new(),
            kept: Default::default(),
        })
    }

    /// `HOST:PORT`.
    pub fn address(&self) -> &str {
        address_of(&self.endpoint)
    }

    pub async fn channel(&self, dialer: &Dialer) -> Result<Channel, Error> {
        let open = async || {
            dialer
                .bare_channel(&self.endpoint)
                .await
                .map_err(|cause| Error::unreachable(self.address(), cause))
        };
        self.channel.get_or_init(open).await.clone()
    }
}

fn address_of(endpoint: &Endpoint) -> &str {
    endpoint.uri().authority().map_or("", |authority| authority.as_str())
}

fn parse(text: &str) -> Result<Endpoint, Error> {
    let address = text.trim().trim_start_matches("http://").trim_end_matches('/');
    let is_whole = |uri: &Uri| {
        uri.host()
            .zip(uri.port())
            .is_some_and(|(host, port)| !host.is_empty() && address == format!("{host}:{port}"))
    };
    let uri = format!("http://{address}").parse().ok().filter(is_whole).ok_or_else(|| {
        let message = format!("the endpoint {text:?} is not HOST:PORT, such as 127.0.0.1:7400");
        Error::new(ErrorKind::Invalid, "bad_endpoint", message)
    })?;
    Ok(Endpoint::from(uri)
        .http2_keep_alive_interval(PING_AFTER)
        .keep_alive_timeout(PING_TIMEOUT)
        // A rollback resets its stream, so any limit on resets would end a long-lived connection.
        .http2_max_local_error_reset_streams(None)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_endpoint_is_a_host_and_a_port() {
        for right in ["demo:7400", "[::1]:7400", "http://127.0.0.1:7400/", " demo:7400"] {
            assert!(parse(right).is_ok(), "{right}");
        }
        for wrong in ["", "demo", ":7400", "demo:70000", "https://demo:7400", "demo:7400/v1", "a@demo:7400"] {
            assert_eq!(parse(wrong).unwrap_err().code(), "bad_endpoint", "{wrong}");
        }
    }

    #[test]
    fn calls_that_fail_together_move_on_by_one_endpoint() {
        let connections = Connections::new(["a:1", "b:1", "c:1"], Dialer::default()).unwrap();
        let failed = connections.current();
        connections.leave(&failed);
        connections.leave(&failed);
        assert_eq!(connections.current().address(), "b:1");
    }
}
