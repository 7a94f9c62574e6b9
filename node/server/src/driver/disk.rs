//! The thread that writes the engine's batches, and tells it when they are safe.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use gmu_engine::node::{BatchId, Input};
use gmu_storage::{Observer, Writer};

use super::Driver;

impl Driver {
    pub fn spawn_writer(self: &Arc<Self>, writer: Writer) -> io::Result<()> {
        let driver = self.clone();
        let run = move || writer.run(&mut &*driver).unwrap_or_else(|error| driver.fail(error));
        std::thread::Builder::new().name("gmu-writer".to_owned()).spawn(run).map(drop)
    }
}

impl Observer for &Driver {
    fn on_safe(&mut self, batch_id: BatchId) {
        self.feed([Input::Synced(batch_id)]);
    }

    fn on_sync(&mut self, took: Duration) {
        self.outlets.links.metrics.syncs.observe(took.as_secs_f64());
    }

    /// Whoever changes the memory pushes the batch before it lets go of the engine.
    fn await_batches(&mut self) {
        self.with_node(|_| ());
    }
}
