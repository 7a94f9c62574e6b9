//! Puts back what all tests share, however the test that changed it ends.

use super::Run;

/// Runs a command when it is dropped.
#[must_use]
pub struct Undo(Option<Run>);

impl Undo {
    pub fn by(command: Run) -> Self {
        Self(Some(command))
    }
}

impl Drop for Undo {
    fn drop(&mut self) {
        match self.0.take().map(Run::attempt) {
            // A second panic would abort every test.
            Some(Err(error)) if std::thread::panicking() => eprintln!("{error}"),
            Some(Err(error)) => panic!("{error}"),
            _ => {}
        }
    }
}
