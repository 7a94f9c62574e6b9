//! A client's token and database, sent with each gRPC call.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;
use tonic::{Request, Status};

/// A channel whose calls carry the token.
pub type Authorized = InterceptedService<Channel, Bearer>;

/// The token in use, if any. Clones share it.
#[derive(Clone, Default)]
pub struct Bearer {
    token: Arc<ArcSwapOption<AsciiMetadataValue>>,
    /// The name of the header that chooses a database, and its value. Clones do not share it.
    pub database_header: Option<(&'static str, u16)>,
}

impl Bearer {
    /// A channel whose calls carry it.
    pub fn on(self, channel: Channel) -> Authorized {
        InterceptedService::new(channel, self)
    }

    /// Sets the token for all later calls. Space around it, such as a file's last line break, is dropped.
    pub fn set(&self, token: &str) -> anyhow::Result<()> {
        let is_token = token.trim().bytes().all(|byte| byte.is_ascii_graphic());
        anyhow::ensure!(is_token, "the token has a space, or a character that is not printable ASCII");
        let mut header: AsciiMetadataValue = format!("Bearer {}", token.trim()).parse()?;
        header.set_sensitive(true);
        self.token.store(Some(header.into()));
        Ok(())
    }
}

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(header) = self.token.load().as_deref() {
            request.metadata_mut().insert("authorization", header.clone());
        }
        if let Some((name, number)) = self.database_header {
            request.metadata_mut().insert(name, number.into());
        }
        Ok(request)
    }
}
