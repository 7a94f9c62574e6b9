//! The view in a file, for nodes on one machine.

use std::fs;
use std::fs::File;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use gmu_engine::node::View;
use gmu_storage::replace_file;
use gmu_storage::stored_view::{decode, encode};

use super::Call;

pub fn call(path: &Path, call: &Call) -> anyhow::Result<Option<Arc<View>>> {
    // The file is replaced whole, so a mere look needs no lock, and a paused node seldom holds it.
    let stored = read(path)?;
    if call.replacement(stored.as_ref()).is_none() {
        return Ok(stored);
    }
    let lock = File::create(path.with_extension("lock"))?;
    lock.lock()?;
    let stored = read(path)?;
    let Some(view) = call.replacement(stored.as_ref()) else { return Ok(stored) };
    let mut document: serde_json::Value = serde_json::from_str(&encode(&view))?;
    document["summary"] = serde_json::to_value(view.summary())?;
    replace_file(path, document.to_string().as_bytes())?;
    Ok(Some(view))
}

fn read(path: &Path) -> anyhow::Result<Option<Arc<View>>> {
    let view = match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        text => text.map_err(anyhow::Error::new).and_then(|text| decode(&text)),
    };
    Ok(Some(Arc::new(view.with_context(|| format!("cannot read the view in {}", path.display()))?)))
}
