//! How any part of a node stops all of it.

use std::io;

use tokio::sync::watch;

/// Keeps the first error from which a node must not go on.
#[derive(Debug, Clone, Default)]
pub struct Halt(watch::Sender<Option<(io::ErrorKind, String)>>);

impl Halt {
    pub fn raise(&self, error: &io::Error) {
        self.0.send_if_modified(|first| {
            let is_first = first.is_none();
            first.get_or_insert_with(|| (error.kind(), error.to_string()));
            is_first
        });
    }

    pub async fn raised(&self) -> io::Error {
        let first = self.0.subscribe().wait_for(Option::is_some).await.ok().and_then(|first| first.clone());
        first.map_or_else(|| io::ErrorKind::Other.into(), |(kind, message)| io::Error::new(kind, message))
    }
}
