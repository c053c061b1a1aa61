//! Sends a partition's concurrent `log_once` calls as one script.
//!
//! A batch is whatever the thread queues before it runs out of other work. It does not wait for the
//! one before: the server syncs once for all that reached it during its last sync.

use std::sync::Arc;

use cornus_net::env;
use cornus_proto::{Failure, LogOnce, Record, State, limits};
use futures::channel::oneshot;
use parking_lot::Mutex;
use redis::{Cmd, Value};

use super::connection::Connection;
use super::keys::{Keys, Span};
use super::{script, values};
use crate::Result;
use crate::external::link::Link;

const BATCH_SLOTS: usize = 256;
const WRITTEN: Value = Value::Int(0);

type Waiting = (LogOnce, oneshot::Sender<Result<Record>>);

pub(super) struct Votes {
    pub keys: Keys,
    connection: Arc<Connection>,
    link: Link,
    queue: Mutex<Vec<Waiting>>,
}

impl Votes {
    pub fn new(connection: Arc<Connection>, link: Link, keys: Keys) -> Self {
        Self { keys, connection, link, queue: Mutex::default() }
    }

    pub async fn write(self: &Arc<Self>, write: LogOnce) -> Result<Record> {
        let (sender, answer) = oneshot::channel();
        let is_first = {
            let mut queue = self.queue.lock();
            queue.push((write, sender));
            queue.len() == 1
        };
        if is_first {
            env::spawn(self.clone().flush());
        }
        answer.await.unwrap_or_else(|_| Err(Failure::unexpected_reply()))
    }

    async fn flush(self: Arc<Self>) {
        env::yield_now().await;
        let mut batch = std::mem::take(&mut *self.queue.lock());
        batch.sort_by_key(|(write, _)| write.txn);
        while let Some((first, _)) = batch.first() {
            let (span, mut bytes) = (Span::of(first.txn), 0);
            let fits = |(write, _): &&Waiting| {
                bytes += write.record.data.len();
                bytes <= limits::PAGE_BYTES && Span::of(write.txn) == span
            };
            let rest = batch.split_off(batch.iter().take(BATCH_SLOTS).take_while(fits).count().max(1));
            if rest.is_empty() {
                return self.clone().send(span, batch).await;
            }
            env::spawn(self.clone().send(span, std::mem::replace(&mut batch, rest)));
        }
    }

    async fn send(self: Arc<Self>, span: Span, batch: Vec<Waiting>) {
        let answers = self.connection.run::<Vec<Value>>(self.link.deadline(), &self.call(span, &batch)).await;
        match answers {
            Ok(answers) => {
                for ((write, sender), answer) in batch.into_iter().zip(answers) {
                    let written = || Ok(Record { data: Default::default(), ..write.record });
                    let _ = sender.send(if answer == WRITTEN { written() } else { values::answer(answer) });
                }
            }
            Err(failure) => {
                for (_, sender) in batch {
                    let _ = sender.send(Err(failure.clone()));
                }
            }
        }
    }

    fn call(&self, span: Span, batch: &[Waiting]) -> Cmd {
        let (mut call, mut value) = (script::LOG_ONCE.on(&self.keys, span), Vec::new());
        for (write, _) in batch {
            call.arg(&values::id(write.txn));
        }
        for (LogOnce { record, epoch, .. }, _) in batch {
            let epoch = values::number(*epoch);
            call.arg(if record.state() == State::Abort { &[][..] } else { &epoch[..] });
            value.clear();
            values::put_slot(record, &mut value);
            call.arg(&value);
            value.clear();
            if record.needs_recovery() {
                values::put_piece(&record.data, &mut value);
            }
            call.arg(&value);
        }
        call
    }
}
