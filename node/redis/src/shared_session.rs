//! The session that this node's connections of the user `cached` share.
//!
//! An application writes on one connection of its pool, and reads on another. With a session for each, that read could
//! come from a cache that lacks the write. So each block starts from the shared session, and adds to it before it is
//! answered.

use gmu_engine::{Host, Session};
use gmu_host::Handle;
use parking_lot::Mutex;

use super::db::Client;

#[derive(Default)]
pub struct SharedSession(Mutex<Session>);

impl SharedSession {
    /// A cache member can outlive its cluster, whose session would then fail every command.
    pub fn lend_to(&self, client: &mut Client, handle: &Handle) {
        if client.is_cached_user {
            let (reader, shared) = (handle.reader(), self.0.lock());
            if reader.is_none_or(|reader| reader.view().cluster == shared.cluster()) {
                client.session.merge(&shared);
            }
        }
    }

    pub fn learn_from(&self, client: &Client) {
        if client.is_cached_user {
            self.0.lock().merge(&client.session);
        }
    }
}
