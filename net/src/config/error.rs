//! What is wrong with a file or a value.

use std::fmt;
use std::path::Path;

/// A wrong file or value, in one line that names the cause.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub struct ConfigError {
    line: Option<usize>,
    cause: String,
}

impl ConfigError {
    pub fn new(cause: impl fmt::Display) -> Self {
        Self { line: None, cause: super::redact_message(&cause.to_string().replace(char::is_control, " ")) }
    }

    pub(super) fn on_line(line: usize, cause: impl fmt::Display) -> Self {
        Self { line: Some(line), ..Self::new(cause) }
    }

    pub(super) fn in_file(self, path: &Path) -> Self {
        Self::new(format_args!("{}: {self}", path.display()))
    }

    /// For text that a program wrote, whose lines mean nothing to the user.
    pub fn without_line(self) -> Self {
        Self { line: None, ..self }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "line {line}: {}", self.cause),
            None => f.write_str(&self.cause),
        }
    }
}
