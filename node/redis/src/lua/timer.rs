//! Ends a script, when its time is up or its transaction has failed. Once it has, no `pcall` helps.

use std::cell::{Cell, RefCell};
use std::pin::pin;
use std::time::Duration;

use futures::FutureExt;
use gmu_engine::Error;
use gmu_runtime::{clock, wakes};
use tokio::runtime::Handle;
use tokio::task::block_in_place;
use tokio::time::{Instant, timeout_at};

use crate::fault::{CommandResult, Fault, SCRIPT_IS_LONG};
use crate::limits::{BRIEF_SCRIPT_TIME, SCRIPT_TIME};
use crate::reply::Reply;

const OUT_OF_TIME: Fault = Fault::Limit("ERR the script ran for more than 2 seconds, so nothing was written");

const STEPS_PER_LOOK: u32 = 256;

pub struct Timer {
    /// It moves on while the script waits.
    runs_until: Cell<Instant>,
    /// If the run is on a thread that has other tasks: the thread's processor time by which it must be over. The wall
    /// clock would call any script long that the system has set aside for another process.
    brief_until: Cell<Option<Duration>>,
    deadline: Cell<Instant>,
    fault: RefCell<Option<Fault>>,
    steps: Cell<u32>,
}

impl Default for Timer {
    fn default() -> Self {
        let now = Instant::now();
        Self {
            runs_until: Cell::new(now),
            brief_until: Cell::new(None),
            deadline: Cell::new(now),
            fault: RefCell::default(),
            steps: Cell::new(0),
        }
    }
}

impl Timer {
    /// A run begins, whose client needs its answer by `deadline`.
    pub fn start(&self, deadline: Instant, must_be_brief: bool) {
        self.runs_until.set(Instant::now() + if must_be_brief { BRIEF_SCRIPT_TIME } else { SCRIPT_TIME });
        self.brief_until.set(must_be_brief.then(|| clock::thread_time() + BRIEF_SCRIPT_TIME));
        self.deadline.set(deadline);
    }

    /// For tests whose outcome must not depend on the clock.
    #[cfg(test)]
    pub fn without_limit() -> Self {
        let far = Cell::new(Instant::now() + Duration::from_secs(u32::MAX.into()));
        Self { runs_until: far.clone(), deadline: far, ..Self::default() }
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
            (_, now) if now > self.runs_until.get() => {
                let brief_until = self.brief_until.get().ok_or_else(|| self.stop(OUT_OF_TIME))?;
                let left = brief_until.checked_sub(clock::thread_time());
                self.runs_until.set(now + left.ok_or_else(|| self.stop(SCRIPT_IS_LONG))?);
                Ok(())
            }
            (_, now) if now > self.deadline.get() => Err(self.stop(Error::Timeout.into())),
            _ => Ok(()),
        }
    }

    /// For each turn of a loop in Rust, where no instruction is counted. It checks every so often.
    pub fn step(&self) -> mlua::Result<()> {
        self.steps.update(|steps| (steps + 1) % STEPS_PER_LOOK);
        if self.steps.get() == 0 { self.check() } else { Ok(()) }
    }

    /// Blocks until a command has ended.
    pub fn wait(&self, command: impl Future<Output = CommandResult>) -> mlua::Result<Reply> {
        self.check()?;
        let mut command = pin!(command);
        let outcome = command.as_mut().now_or_never().unwrap_or_else(|| {
            let began = Instant::now();
            let wait = || Handle::current().block_on(timeout_at(self.deadline.get(), command));
            let outcome = wakes::blocking(|| block_in_place(wait));
            self.runs_until.update(|until| until + began.elapsed());
            outcome.unwrap_or(Err(Error::Timeout.into()))
        });
        outcome.map_err(|fault| self.stop(fault))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_script_is_long_only_if_it_has_used_the_processor_for_long() {
        let timer = Timer::default();
        timer.start(Instant::now() + Duration::from_secs(3600), true);
        std::thread::sleep(2 * BRIEF_SCRIPT_TIME);
        assert!(timer.check().is_ok());
        while timer.check().is_ok() {}
        assert_eq!(timer.fault(), Some(SCRIPT_IS_LONG));
    }
}
