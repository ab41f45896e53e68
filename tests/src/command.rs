//! Running programs.

use std::process::{Child, Command};

/// Splits a line at white space. Single quotes keep words together, and are removed.
pub fn words(line: &str) -> Vec<String> {
    let mut is_quoted = false;
    let words = line.split(|c: char| {
        is_quoted ^= c == '\'';
        c.is_whitespace() && !is_quoted
    });
    words.filter(|word| !word.is_empty()).map(|word| word.replace('\'', "")).collect()
}

#[derive(Debug)]
pub struct Outcome {
    /// `None` if a signal ended the program.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

pub trait Run {
    /// Runs the program to its end, whatever that is.
    fn outcome(&mut self) -> Outcome;

    /// The standard output of a program that must succeed.
    fn succeed(&mut self) -> String;

    /// The standard error of a program that must fail, without crashing.
    fn fail(&mut self) -> String;
}

impl Run for Command {
    #[track_caller]
    fn outcome(&mut self) -> Outcome {
        let output = self.output().unwrap_or_else(|error| panic!("{self:?}: {error}"));
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Outcome {
            code: output.status.code(),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }

    #[track_caller]
    fn succeed(&mut self) -> String {
        let outcome = self.outcome();
        assert_eq!(outcome.code, Some(0), "{self:?}\n{}{}", outcome.stdout, outcome.stderr);
        outcome.stdout
    }

    #[track_caller]
    fn fail(&mut self) -> String {
        let outcome = self.outcome();
        assert!(matches!(outcome.code, Some(1..=99)), "{self:?}: {outcome:?}");
        outcome.stderr
    }
}

/// A program that runs until this is dropped.
pub struct Background(Child);

impl Background {
    #[track_caller]
    pub fn start(command: &mut Command) -> Self {
        Self(command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}")))
    }

    pub fn pid(&self) -> u32 {
        self.0.id()
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}
