//! Serves one partition's atomic writes, listings and watches.

use std::sync::Arc;
use std::time::Duration;

use cornus_consensus::raft::Group;
use cornus_net::Reply;
use cornus_net::env::{self, Slice};
use cornus_proto::keys_call::Call;
use cornus_proto::{Body, ChangePage, Failure, KeysCall, ReadChanges, WriteKeys, limits};

use crate::service::{Service, check_pace};
use crate::state::LogState;

impl Service {
    pub(crate) fn serve_keys(&self, call: KeysCall, reply: Reply) {
        if let Err(failure) = call.validate(self.endpoint.cluster().partitions) {
            return reply.send(failure);
        }
        let group = self.groups()[call.partition as usize].clone();
        if call.relay {
            return env::spawn(async move { reply.send_result(group.relay_keys(call).await) });
        }
        match call.call {
            Some(Call::Write(write)) => match self.admit_write(call.partition, &write) {
                Ok(()) => group.propose(write.into(), |answer| reply.send(answer)),
                Err(failure) => reply.send(failure),
            },
            Some(Call::List(list)) => env::spawn(async move {
                let listing = group.read(|state| state.list_keys(&list).map_err(Failure::unavailable)).await;
                reply.send_result(listing.flatten().map(Body::Listing));
            }),
            Some(Call::Changes(read)) => {
                let Ok(place) = self.watches.clone().try_acquire_owned() else {
                    return reply.send(Failure::overloaded(format_args!("{} watches wait", limits::WAITING_WATCHES)));
                };
                let patience = self.endpoint.cluster().timers.ping();
                env::spawn(async move {
                    reply.send_result(changes(&group, read, patience).await.map(Body::ChangePage));
                    drop(place);
                });
            }
            None => {}
        }
    }

    pub(crate) fn admit_write(&self, partition: u32, write: &WriteKeys) -> Result<(), Failure> {
        let group = &self.groups()[partition as usize];
        self.room.check_write(group, write).and_then(|()| check_pace(group, partition))
    }
}

/// Whatever a replica has applied is committed, so changes are told at once. Only "there are none" needs
/// a majority's word, or a leader that has been cut off would keep its watchers waiting.
async fn changes(group: &Arc<Group<LogState>>, read: ReadChanges, patience: Duration) -> Result<ChangePage, Failure> {
    let ReadChanges { prefix, after } = read;
    let Some(mut after) = after else {
        return group.read(|state| ChangePage { reached: state.last_version(), ..ChangePage::default() }).await;
    };
    let (deadline, mut slice) = (env::now() + patience, Slice::begin());
    while group.is_serving() && env::now() < deadline {
        let changed = group.with_state(|state| state.changed());
        let next_change = changed.notified();
        let page = group.with_state(|state| state.changes_after(&prefix, after)).map_err(Failure::unavailable)?;
        if !page.changes.is_empty() {
            return Ok(page);
        } else if page.is_too_old {
            break;
        } else if std::mem::replace(&mut after, page.reached) == page.reached {
            let _ = env::timeout_at(deadline, next_change).await;
        }
        slice.pause().await;
    }
    let look = |state: &LogState| match state.last_version() {
        last if last < after => Err(Failure::invalid(format_args!(
            "the cursor is at version {after}, and its partition only at {last}: it is of another cluster, or from \
             before a restore"
        ))),
        _ => state.changes_after(&prefix, after).map_err(Failure::unavailable),
    };
    group.read(look).await.flatten()
}
