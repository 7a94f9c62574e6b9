//! The connections to other members, each opened when a call first needs it.

use std::net::{IpAddr, SocketAddr};

use foldhash::HashMap;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use gmu_cluster::connections::{CONNECT_WITHIN, connect};
use gmu_engine::Error;
use gmu_host::Handle;
use gmu_proto::peer::ram_dur_client::RamDurClient;
use gmu_proto::peer::{Question, Reply};
use gmu_transport::{Authorized, Dialer};
use gmu_wire::MAX_FRAME_BYTES;
use parking_lot::Mutex;
use tokio::time::timeout;

/// An address, and whether it is for control traffic, which must not queue behind large values.
type Lane = (String, bool);
/// A connection that is open, or on its way. One that is slow to open outlives the calls that give up on it.
type Opening = Shared<BoxFuture<'static, Option<Authorized>>>;

pub struct Channels {
    dialer: Dialer,
    /// Where each listed address last called from. DNS may take half a minute to learn of a new pod.
    called_from: Mutex<HashMap<String, SocketAddr>>,
    lanes: Mutex<HashMap<Lane, Opening>>,
}

/// An open connection, for one call.
pub struct Connection<'a> {
    channels: &'a Channels,
    opening: Opening,
    channel: Authorized,
}

impl Connection<'_> {
    /// Fails with `Unknown`, since the question may have arrived.
    pub async fn ask(self, question: Question) -> Result<Reply, Error> {
        let mut client = RamDurClient::new(self.channel).max_decoding_message_size(MAX_FRAME_BYTES);
        client.ask(question).await.map(tonic::Response::into_inner).map_err(|_| {
            self.channels.forget(&self.opening);
            Error::Unknown
        })
    }
}

impl Channels {
    pub fn of(handle: &Handle) -> Self {
        Self::new(handle.services().security.member_dialer())
    }

    fn new(dialer: Dialer) -> Self {
        Self { dialer, called_from: Mutex::default(), lanes: Mutex::default() }
    }

    /// Takes note of where a core of this cluster is.
    pub fn note_caller(&self, listed_address: &str, caller: IpAddr) {
        if let Some(port) = listed_address.rsplit(':').next().and_then(|port| port.parse().ok()) {
            let place = SocketAddr::new(caller.to_canonical(), port);
            self.called_from.lock().insert(listed_address.to_owned(), place);
        }
    }

    /// Fails with `NotServing`.
    pub async fn connect(&self, address: &str, is_for_control: bool) -> Result<Connection<'_>, Error> {
        let opening = self.open(address, is_for_control);
        let Some(channel) = timeout(CONNECT_WITHIN, opening.clone()).await.map_err(|_| Error::NotServing)?
        else {
            self.forget(&opening);
            return Err(Error::NotServing);
        };
        Ok(Connection { channels: self, opening, channel })
    }

    fn open(&self, address: &str, is_for_control: bool) -> Opening {
        let lane = (address.to_owned(), is_for_control);
        self.lanes.lock().entry(lane).or_insert_with(|| self.dial(address)).clone()
    }

    /// Makes the next call on that lane connect again.
    fn forget(&self, failed: &Opening) {
        self.lanes.lock().retain(|_, other| !other.ptr_eq(failed));
    }

    pub fn forget_all(&self, address: &str) {
        self.lanes.lock().retain(|(to, _), _| to != address);
    }

    fn dial(&self, address: &str) -> Opening {
        // It is used once, since another pod may get that address.
        let (dialer, called_from) = (self.dialer.clone(), self.called_from.lock().remove(address));
        let addresses = [address.to_owned()].into_iter().chain(called_from.map(|it| it.to_string()));
        let dial = async move {
            for address in addresses {
                if let Ok(channel) = connect(&dialer, address).await {
                    return Some(channel);
                }
            }
            None
        };
        dial.boxed().shared()
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn o26_a_core_whose_listed_address_leads_nowhere_is_reached_where_it_called_from() {
        let core = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let place = core.local_addr().unwrap();
        let (listed, channels) = (format!("[::1]:{}", place.port()), Channels::new(Dialer::default()));
        let connects = async || {
            let opening = channels.open(&listed, false);
            let is_open = opening.clone().await.is_some();
            channels.forget(&opening);
            is_open
        };
        assert!(!connects().await);
        channels.note_caller(&listed, place.ip());
        assert!(connects().await);
        assert!(!connects().await, "the address was used a second time");
    }
}
