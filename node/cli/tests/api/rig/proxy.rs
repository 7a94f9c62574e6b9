//! A network between a client and a node that can go silent.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
};

/// It ends with the test's runtime.
pub struct Proxy {
    pub address: String,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    accepted: AtomicUsize,
    /// The connections numbered below these lose what goes that way.
    requests_lost_below: AtomicUsize,
    replies_lost_below: AtomicUsize,
    refusing: AtomicBool,
}

impl Proxy {
    pub async fn to(node: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let proxy = Self { address: listener.local_addr().unwrap().to_string(), state: Arc::default() };
        tokio::spawn(accept(listener, node.to_owned(), proxy.state.clone()));
        proxy
    }

    /// On the connections that exist now.
    pub fn lose_requests(&self) {
        self.state.requests_lost_below.store(self.state.accepted.load(SeqCst), SeqCst);
    }

    /// On the connections that exist now.
    pub fn lose_replies(&self) {
        self.state.replies_lost_below.store(self.state.accepted.load(SeqCst), SeqCst);
    }

    pub fn close_new_connections(&self) {
        self.state.refusing.store(true, SeqCst);
    }
}

async fn accept(listener: TcpListener, node: String, state: Arc<State>) {
    while let Ok((client, _)) = listener.accept().await {
        if state.refusing.load(SeqCst) {
            continue;
        }
        let number = state.accepted.fetch_add(1, SeqCst);
        let (from_client, to_client) = client.into_split();
        let (from_node, to_node) = TcpStream::connect(&node).await.unwrap().into_split();
        let (up, down) = (state.clone(), state.clone());
        tokio::spawn(forward(from_client, to_node, move || number < up.requests_lost_below.load(SeqCst)));
        tokio::spawn(forward(from_node, to_client, move || number < down.replies_lost_below.load(SeqCst)));
    }
}

async fn forward(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, is_lost: impl Fn() -> bool) {
    let mut buffer = vec![0; 64 << 10];
    while let Ok(length @ 1..) = from.read(&mut buffer).await {
        if !is_lost() && to.write_all(&buffer[..length]).await.is_err() {
            return;
        }
    }
}
