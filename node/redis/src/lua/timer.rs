//! Ends a script, when its time is up or its transaction has failed. Once it has, no `pcall` helps.

use std::cell::{Cell, RefCell};
use std::pin::pin;

use futures::FutureExt;
use gmu_engine::Error;
use tokio::runtime::Handle;
use tokio::time::{Instant, timeout_at};

use crate::fault::{CommandResult, Fault};
use crate::limits::SCRIPT_TIME;
use crate::reply::Reply;

const OUT_OF_TIME: Fault = Fault::Limit("ERR the script ran for more than 2 seconds, so nothing was written");

pub struct Timer {
    /// It moves on while the script waits.
    runs_until: Cell<Instant>,
    deadline: Cell<Instant>,
    fault: RefCell<Option<Fault>>,
}

impl Default for Timer {
    fn default() -> Self {
        let now = Instant::now();
        Self { runs_until: Cell::new(now), deadline: Cell::new(now), fault: RefCell::default() }
    }
}

impl Timer {
    /// A run begins, whose client needs its answer by `deadline`.
    pub fn start(&self, deadline: Instant) {
        self.runs_until.set(Instant::now() + SCRIPT_TIME);
        self.deadline.set(deadline);
    }

    pub fn fault(&self) -> Option<Fault> {
        self.fault.borrow().clone()
    }

    /// Gives the error that unwinds the script.
    pub fn stop(&self, fault: Fault) -> mlua::Error {
        self.fault.borrow_mut().get_or_insert(fault);
        mlua::Error::runtime("the script was stopped")
    }

    pub fn check(&self) -> mlua::Result<()> {
        match (self.fault(), Instant::now()) {
            (Some(fault), _) => Err(self.stop(fault)),
            (_, now) if now > self.runs_until.get() => Err(self.stop(OUT_OF_TIME)),
            (_, now) if now > self.deadline.get() => Err(self.stop(Error::Timeout.into())),
            _ => Ok(()),
        }
    }

    /// Blocks until a command has ended.
    pub fn wait(&self, command: impl Future<Output = CommandResult>) -> mlua::Result<Reply> {
        self.check()?;
        let mut command = pin!(command);
        let outcome = command.as_mut().now_or_never().unwrap_or_else(|| {
            let began = Instant::now();
            let outcome = Handle::current().block_on(timeout_at(self.deadline.get(), command));
            self.runs_until.update(|until| until + began.elapsed());
            outcome.unwrap_or(Err(Error::Timeout.into()))
        });
        outcome.map_err(|fault| self.stop(fault))
    }
}
