//! The connections to other members, each opened when a call first needs it.

use std::net::{IpAddr, SocketAddr};

use foldhash::HashMap;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use gmu_cluster::connections::connect;
use gmu_transport::{Authorized, Dialer};
use parking_lot::Mutex;

/// An address, and whether it is for control traffic, which must not queue behind large values.
type Lane = (String, bool);
/// A connection that is open, or on its way. One that is slow to open outlives the calls that give up on it.
pub type Opening = Shared<BoxFuture<'static, Option<Authorized>>>;

pub struct Channels {
    dialer: Dialer,
    /// Where each listed address last called from. DNS may take half a minute to learn of a new pod.
    called_from: Mutex<HashMap<String, SocketAddr>>,
    lanes: Mutex<HashMap<Lane, Opening>>,
}

impl Channels {
    pub fn new(dialer: Dialer) -> Self {
        Self { dialer, called_from: Mutex::default(), lanes: Mutex::default() }
    }

    /// Takes note of where a core of this cluster is.
    pub fn note_caller(&self, listed_address: &str, caller: IpAddr) {
        if let Some(port) = listed_address.rsplit(':').next().and_then(|port| port.parse().ok()) {
            let place = SocketAddr::new(caller.to_canonical(), port);
            self.called_from.lock().insert(listed_address.to_owned(), place);
        }
    }

    pub fn open(&self, address: &str, is_for_control: bool) -> Opening {
        let lane = (address.to_owned(), is_for_control);
        self.lanes.lock().entry(lane).or_insert_with(|| self.dial(address)).clone()
    }

    /// Makes the next call on that lane connect again.
    pub fn forget(&self, failed: &Opening) {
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
