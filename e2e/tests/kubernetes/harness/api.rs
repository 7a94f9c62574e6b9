//! The Kubernetes client, for what is read too often to start kubectl each time.

use std::sync::LazyLock;

use kube::config::KubeConfigOptions;
use kube::{Client, Config};
use tokio::runtime::Runtime;

use super::settings;

pub static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().expect("a runtime"));

pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    RUNTIME.block_on(future)
}

pub fn client() -> Client {
    let options = KubeConfigOptions { context: Some(settings::context()), ..KubeConfigOptions::default() };
    block_on(async {
        let config = Config::from_kubeconfig(&options).await.expect("a kubeconfig with the context");
        Client::try_from(config).expect("a client for the context")
    })
}
