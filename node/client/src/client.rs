//! The client's settings, and the steps that every call is made of.

use std::{fmt, sync::Arc, time::Duration};

use gmu_engine::{Database, limits::RECEIPT_RETENTION};
use gmu_intent::ClusterVersion;
use gmu_proto::{DATABASE_HEADER, SESSION_TRAILER, text, v1};
use gmu_transport::{Authorized, Dialer};
use tokio::time::{Instant, sleep, timeout_at};
use tonic::Status;

use crate::{
    Access, Error, ErrorKind,
    cache::Cache,
    connection::{Connection, Connections, Stub, stub},
    id::Names,
    retries::Retries,
    session::SharedSession,
};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
/// A call, the lookup after it and the replay after that must all end while the commit's receipt is still kept.
const MAX_TIMEOUT: Duration = Duration::from_secs(RECEIPT_RETENTION.as_secs() * 3 / 10);
/// Longer than a node takes to give up by itself. Pings find a dead node much sooner.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(15);
/// A Service may route to a dead node for a while, so one failure proves little.
const CONNECT_ROUNDS: usize = 5;
const CONNECT_PAUSE: Duration = Duration::from_millis(100);

/// How recent a snapshot must be.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Freshness {
    /// It has every commit that was acknowledged before the transaction began.
    #[default]
    Fresh,
    /// It has the session's own writes, never goes back, and is no older than the staleness bound.
    Cached,
}

/// A connection to a cluster. Clones are cheap, and share the connection and the session.
#[derive(Clone)]
pub struct Client {
    connections: Arc<Connections>,
    pub(crate) names: Arc<Names>,
    pub(crate) session: SharedSession,
    pub(crate) cache: Option<Cache>,
    freshness: Freshness,
    pub(crate) timeout: Duration,
    pub(crate) database: Database,
}

impl Client {
    /// Connects to the first of `endpoints`, each a `HOST:PORT`, that accepts. When that node fails, the
    /// client goes on to the next, or connects to the same endpoint again if it is the only one.
    pub async fn connect(endpoints: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, Error> {
        Self::connect_with(endpoints, &Access::default()).await
    }

    /// The same, with a token or TLS. The first call shows whether the token is accepted.
    pub async fn connect_with(
        endpoints: impl IntoIterator<Item = impl AsRef<str>>,
        access: &Access,
    ) -> Result<Self, Error> {
        let client = Self {
            connections: Arc::new(Connections::new(endpoints, access.dialer()?)?),
            names: Arc::default(),
            session: SharedSession::default(),
            cache: None,
            freshness: Freshness::default(),
            timeout: DEFAULT_TIMEOUT,
            database: Database::FIRST,
        };
        let (endpoints, deadline) = (client.connections.count(), client.retries().deadline());
        let mut tries = 0;
        while let Err(error) = client.open(deadline).await {
            tries += 1;
            if tries == CONNECT_ROUNDS * endpoints {
                return Err(error);
            }
            if tries % endpoints == 0 {
                sleep(CONNECT_PAUSE).await;
            }
        }
        Ok(client)
    }

    /// A clone whose transactions have this freshness.
    #[must_use]
    pub fn with_freshness(&self, freshness: Freshness) -> Self {
        Self { freshness, ..self.clone() }
    }

    /// A clone that uses one of the databases 0 to 15, where a new client uses 0.
    ///
    /// It asks the node for the cluster's version, since one of the first release would take any database for 0.
    pub async fn with_database(&self, number: u8) -> Result<Self, Error> {
        let database = Database::try_from(number)
            .map_err(|cause| Error::new(ErrorKind::Invalid, "bad_request", cause))?;
        if database != Database::FIRST
            && let status = self.in_database(Database::FIRST).status().await?
        {
            let version = status.view.map_or(status.newest_cluster_version, |view| view.cluster_version);
            let allowed = version
                .min(status.newest_cluster_version)
                .require(ClusterVersion::SECOND, "a database other than 0");
            allowed.map_err(|cause| Error::new(ErrorKind::Invalid, "awaits_version", cause))?;
        }
        Ok(self.in_database(database))
    }

    /// The same with no check.
    #[doc(hidden)] // For gmu's own commands.
    #[must_use]
    pub fn in_database(&self, database: Database) -> Self {
        Self { database, ..self.clone() }
    }

    /// A clone whose calls stop retrying after `timeout`: 30 seconds by default, 3 minutes at most. A call
    /// whose commit is in doubt then takes up to twice as long again to find out.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(MAX_TIMEOUT), ..self.clone() }
    }

    /// A clone with a session of its own, which goes on from `token`. The empty token starts a new one.
    pub fn with_session(&self, token: &str) -> Result<Self, Error> {
        Ok(Self { session: SharedSession::from_token(token)?, ..self.clone() })
    }

    /// What this session has seen, for [`Self::with_session`] or HTTP's `Gmu-Session` header.
    pub fn session_token(&self) -> String {
        text::format_session(&self.session.to_bytes())
    }

    pub(crate) fn wire_freshness(&self) -> i32 {
        match self.freshness {
            Freshness::Fresh => v1::Freshness::Fresh.into(),
            Freshness::Cached => v1::Freshness::Cached.into(),
        }
    }

    pub(crate) fn engine_freshness(&self) -> gmu_engine::Freshness {
        match self.freshness {
            Freshness::Fresh => gmu_engine::Freshness::Fresh,
            Freshness::Cached => gmu_engine::Freshness::Cached,
        }
    }

    pub(crate) fn endpoints(&self) -> Vec<String> {
        self.connections.addresses()
    }

    pub(crate) fn dialer(&self) -> &Dialer {
        &self.connections.dialer
    }

    pub(crate) fn retries(&self) -> Retries {
        Retries::new(self.timeout)
    }

    /// The deadline for the next message of a stream that may be quiet for longer than the client's timeout.
    pub(crate) fn patience(&self) -> Instant {
        Instant::now() + ANSWER_TIMEOUT
    }

    /// The current connection, ready for a call.
    pub(crate) async fn open(&self, deadline: Instant) -> Result<(Arc<Connection>, Stub), Error> {
        let (connection, channel) = self.open_channel(deadline).await?;
        Ok((connection, stub(channel)))
    }

    pub(crate) async fn open_channel(
        &self,
        deadline: Instant,
    ) -> Result<(Arc<Connection>, Authorized), Error> {
        let connection = self.connections.current();
        let too_late = |_| Err(Error::unreachable(connection.address(), "timed out"));
        let channel = timeout_at(deadline, connection.channel(self.dialer())).await.unwrap_or_else(too_late);
        let channel = channel.inspect_err(|_| self.connections.leave(&connection))?;
        let mut bearer = self.dialer().bearer.clone();
        bearer.database_header =
            (self.database != Database::FIRST).then(|| (DATABASE_HEADER, self.database.number().into()));
        Ok((connection, bearer.on(channel)))
    }

    /// Waits for one answer on `connection`, and leaves it if its node is to blame for a failure.
    pub(crate) async fn answer<T>(
        &self,
        connection: &Arc<Connection>,
        deadline: Instant,
        answer: impl Future<Output = Result<T, Status>>,
    ) -> Result<T, Error> {
        let error = match timeout_at(deadline.min(Instant::now() + ANSWER_TIMEOUT), answer).await {
            Ok(Ok(answer)) => return Ok(answer),
            Ok(Err(status)) => self.learn_from(connection, &status),
            Err(_) => Error::unanswered(connection.address(), "timed out"),
        };
        if error.blames_node() {
            self.connections.leave(connection);
        }
        Err(error)
    }

    /// Makes a call once, on the current connection.
    pub(crate) async fn call<T, F>(&self, deadline: Instant, call: impl FnOnce(Stub) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<tonic::Response<T>, Status>>,
    {
        let (connection, stub) = self.open(deadline).await?;
        Ok(self.answer(&connection, deadline, call(stub)).await?.into_inner())
    }

    /// Makes a call that is safe to repeat, until it works or the time is up.
    pub(crate) async fn repeat<T, F>(&self, call: impl Fn(Stub) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<tonic::Response<T>, Status>>,
    {
        self.repeat_on_channel(|channel| call(stub(channel))).await
    }

    pub(crate) async fn repeat_on_channel<T, F>(&self, call: impl Fn(Authorized) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<tonic::Response<T>, Status>>,
    {
        let mut retries = self.retries();
        loop {
            let attempt = async {
                let (connection, channel) = self.open_channel(retries.deadline()).await?;
                self.answer(&connection, retries.deadline(), call(channel)).await
            };
            match attempt.await {
                Ok(answer) => return Ok(answer.into_inner()),
                Err(error) => retries.after(error).await?,
            }
        }
    }

    fn learn_from(&self, connection: &Connection, status: &Status) -> Error {
        let error = Error::from_status(connection.address(), status);
        if error.code() == gmu_engine::Error::BadSession.code() {
            // The cluster was replaced. The caller hears of it once, instead of on every call for ever.
            self.session.reset();
        } else if let Some(Ok(session)) = status.metadata().get_bin(SESSION_TRAILER).map(|raw| raw.to_bytes())
        {
            // After a conflict this makes the retry see the winner, even from a cache.
            self.session.merge(&session);
        }
        error
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client")
            .field("endpoint", &self.connections.current().address())
            .field("freshness", &self.freshness)
            .field("timeout", &self.timeout)
            .finish_non_exhaustive()
    }
}
