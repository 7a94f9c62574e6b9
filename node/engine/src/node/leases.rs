//! What a node does for read leases across epochs. Their messages pass the fence between epochs, since the barrier
//! waits for the leases of the epoch before.

use gmu_intent::{ClusterVersion, LeaseCounts};

use super::Node;
use crate::ids::{NodeId, RunId};
use crate::message::{Confirmation, Message, Notice};
use crate::protocol::Granter;
use crate::reader::confirm;

impl Node {
    pub(super) fn on_notice(&mut self, source: NodeId, notice: &Notice) {
        let out = &mut self.cx.out;
        if notice.leaseholder == out.run && out.version >= ClusterVersion::SECOND {
            let reader = self.open.as_ref().map(|open| &*open.state.reader);
            out.send(source, Message::Confirm(confirm(reader, source, notice, out.now)));
        }
    }

    pub(super) fn on_confirmation(&mut self, run: RunId, confirmation: Confirmation) {
        if let Some(open) = &mut self.open {
            open.state.on_confirmation(run, confirmation, &mut self.cx.out);
        } else if let Some(granter) = &mut self.sealed_granter {
            granter.on_confirmation(run, confirmation, &mut self.cx.out);
            self.advance();
        }
        self.leave_if_free();
    }

    /// Whether nobody can be using a read lease from this node.
    pub(super) fn has_no_leaseholders(&self) -> bool {
        self.granter().is_none_or(Granter::is_clear)
    }

    pub(super) fn lease_counts(&self) -> LeaseCounts {
        self.granter().map(Granter::counts).unwrap_or_default()
    }

    fn granter(&self) -> Option<&Granter> {
        self.open.as_ref().map(|open| open.state.granter()).or(self.sealed_granter.as_ref())
    }
}
