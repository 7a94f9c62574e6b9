//! What every pass shares.

use kube::Client;

use crate::desired::Image;
use crate::metrics::Metrics;

pub struct Context {
    pub client: Client,
    /// This process's name in the lease and in events.
    pub identity: String,
    /// The image of new clusters that name none.
    pub default_image: Image,
    pub metrics: Metrics,
}

impl Context {
    pub fn new(client: Client, identity: String, default_image: Image) -> Self {
        Self { client, identity, default_image, metrics: Metrics::new() }
    }
}
