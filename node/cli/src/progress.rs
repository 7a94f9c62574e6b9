//! Shows long work on standard error: a live line on a terminal, and a line now and then in a log.

use std::{
    io::{self, IsTerminal},
    time::{Duration, Instant},
};

use indicatif::{ProgressBar, ProgressStyle};

use crate::output::note;

/// Work that ends sooner shows nothing.
const QUIET_FOR: Duration = Duration::from_millis(500);
const REDRAW_EVERY: Duration = Duration::from_millis(100);
const LOG_EVERY: Duration = Duration::from_secs(2);

pub struct Progress {
    due: Instant,
    spinner: Option<ProgressBar>,
}

impl Progress {
    pub fn new() -> Self {
        Self { due: Instant::now() + QUIET_FOR, spinner: None }
    }

    /// Cheap enough to call for every row.
    pub fn show(&mut self, describe: impl FnOnce() -> String) {
        let now = Instant::now();
        if now < self.due {
            return;
        }
        if io::stderr().is_terminal() {
            self.spinner.get_or_insert_with(spinner).set_message(describe());
            self.due = now + REDRAW_EVERY;
        } else {
            note(describe());
            self.due = now + LOG_EVERY;
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some(spinner) = &self.spinner {
            spinner.finish_and_clear();
        }
    }
}

fn spinner() -> ProgressBar {
    let style =
        ProgressStyle::with_template("{spinner} {elapsed} {wide_msg}").expect("the template is valid");
    let spinner = ProgressBar::new_spinner().with_style(style);
    spinner.enable_steady_tick(REDRAW_EVERY);
    spinner
}

pub fn percent(done: u64, total: u64) -> u64 {
    (done * 100).checked_div(total).unwrap_or(100)
}
