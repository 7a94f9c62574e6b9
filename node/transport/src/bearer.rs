//! A client's token, sent with each gRPC call.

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
pub struct Bearer(Arc<ArcSwapOption<AsciiMetadataValue>>);

impl Bearer {
    /// For all later calls. Space around it, such as a file's last line break, is dropped.
    pub fn set(&self, token: &str) -> anyhow::Result<()> {
        let is_token = token.trim().bytes().all(|byte| byte.is_ascii_graphic());
        anyhow::ensure!(is_token, "the token has a space, or a character that is not printable ASCII");
        let mut header: AsciiMetadataValue = format!("Bearer {}", token.trim()).parse()?;
        header.set_sensitive(true);
        self.0.store(Some(header.into()));
        Ok(())
    }
}

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(header) = self.0.load().as_deref() {
            request.metadata_mut().insert("authorization", header.clone());
        }
        Ok(request)
    }
}
