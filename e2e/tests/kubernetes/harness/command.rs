//! The programs that a user would run.

use std::io::Write;
use std::process::{Command, Stdio};

use super::settings;

pub fn kubectl(arguments: &[&str]) -> Run {
    Run::new("kubectl").args(&["--context", &settings::context()]).args(arguments)
}

pub fn helm(arguments: &[&str]) -> Run {
    Run::new("helm").args(&["--kube-context", &settings::context()]).args(arguments)
}

pub fn gmu(arguments: &[&str]) -> Run {
    Run::new(&settings::binary()).args(arguments)
}

/// A script of `clients/`, with redis-py at hand. It finds Services only on the suite's own cluster.
pub fn redis_py(script: &str, arguments: &[&str]) -> Run {
    let script = settings::source(&format!("e2e/tests/kubernetes/clients/{script}"));
    Run::new(&settings::python()).args(&[&script]).args(arguments)
}

#[must_use]
pub struct Run {
    pub(super) command: Command,
    input: String,
}

impl Run {
    pub fn new(program: &str) -> Self {
        Self { command: Command::new(program), input: String::new() }
    }

    pub fn args(mut self, arguments: &[&str]) -> Self {
        self.command.args(arguments);
        self
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.command.env(name, value);
        self
    }

    pub fn input(self, input: impl ToString) -> Self {
        Self { input: input.to_string(), ..self }
    }

    /// Standard output, or the command and its complaint.
    pub fn attempt(self) -> Result<String, String> {
        let Self { mut command, input } = self;
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child =
            command.spawn().map_err(|error| format!("cannot run {command:?}; is it installed? {error}"))?;
        // A program that stops reading early says why in its own words.
        let _ = child.stdin.take().expect("a pipe").write_all(input.as_bytes());
        let output = child.wait_with_output().map_err(|error| format!("{command:?}: {error}"))?;
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        if output.status.success() {
            Ok(text(&output.stdout))
        } else {
            Err(format!("{command:?} ended with {}\n{}", output.status, text(&output.stderr)))
        }
    }

    #[track_caller]
    pub fn succeeds(self) -> String {
        match self.attempt() {
            Ok(output) => output,
            Err(error) => panic!("{error}"),
        }
    }

    #[track_caller]
    pub fn fails_with(self, words: &str) {
        let command = format!("{:?} {}", self.command, self.input);
        match self.attempt() {
            Ok(_) => panic!("{command} was accepted"),
            Err(error) => {
                let complaint = error.split_once('\n').map_or("", |(_, complaint)| complaint);
                assert!(complaint.contains(words), "the refusal does not say '{words}': {error}");
            }
        }
    }
}
