//! Ctrl-C and SIGTERM.

use std::io;

use tokio::signal::unix::{SignalKind, signal};

/// Resolves at the first SIGINT or SIGTERM after this call, so that the command can tidy up. A second
/// one ends the process at once.
pub fn stop_requested() -> io::Result<impl Future<Output = ()> + Send + Unpin + 'static> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let (request, requested) = tokio::sync::oneshot::channel();
    tokio::spawn(async move {
        let mut next = async || tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} };
        next().await;
        let _ = request.send(());
        next().await;
        note!("error: interrupted twice");
        std::process::exit(1);
    });
    Ok(futures::FutureExt::map(requested, drop))
}

/// Makes a write past the file size limit fail as one to a full disk does, with an error that names
/// the file. By default it ends the process without a word.
pub fn survive_file_size_limit() -> io::Result<()> {
    signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw())).map(drop)
}
