//! Keeps the headers of collections from subscribers of the first release, which could not decode them.
//!
//! That release stored hashes of up to 8 MiB, so its cache members still get those, made flat. A read of any other
//! collection fails with `not_serving`, which sends a client with several endpoints on to another. A client's own cache
//! gets that failure for every header, and then asks a node.

use std::collections::VecDeque;
use std::sync::Once;

use gmu_collections::Id;
use gmu_collections::form::{PagesOf, fit_first_version};
use gmu_engine::message::{Envelope, Message};
use gmu_engine::{Error, Freshness, Key, Retry, Session, Value, VersionId};
use gmu_host::Handle;

static WARNED: Once = Once::new();

/// The envelopes keep their order, since a reply must not fall behind the invalidation of its keys.
pub async fn fit(handle: &Handle, envelopes: &mut VecDeque<Envelope>, is_client: bool) {
    for Envelope { message, .. } in envelopes {
        let mut result = Ok(());
        for (version, value) in message.values_read() {
            if value.kind.is_header() && result.is_ok() {
                result =
                    if is_client { Err(Error::NotServing) } else { replace(handle, version, value).await };
            }
        }
        if let (Err(error), Message::ReadReply(reply)) = (result, message) {
            reply.answer = Err(error);
        }
    }
}

/// The reply's snapshot is not at hand. But every change writes the header, so any snapshot with this version will do.
async fn replace(handle: &Handle, version: VersionId, header: &mut Value) -> Result<(), Error> {
    let mut transaction = Retry::new(handle, Freshness::Fresh).begin(&Session::default()).await?;
    let fitted = async {
        let Some(id) = Id::of(header) else { return fit_first_version(&mut transaction, header).await };
        let key = transaction.get(&id.owner_key()).await?.and_then(|owner| Key::decode(&owner.value.bytes));
        let key = key.ok_or(Error::TooOld)?;
        transaction.get(&key).await?.filter(|current| current.version == version).ok_or(Error::TooOld)?;
        fit_first_version(&mut PagesOf { transaction: &mut transaction, key: &key }, header).await
    };
    // The member runs a request again after `TooOld`.
    if fitted.await.map_err(|_| Error::TooOld)? {
        return Ok(());
    }
    WARNED.call_once(|| {
        tracing::warn!("a cache member of the first release cannot read a collection; upgrade it")
    });
    Err(Error::NotServing)
}
