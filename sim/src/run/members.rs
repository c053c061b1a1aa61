//! Changes of membership, made while the other faults go on.

use std::time::Duration;

use cornus_log::Members;
use cornus_proto::Failure;

use crate::testbed::Testbed;

/// The longest other fault must pass first.
const PATIENCE: Duration = Duration::from_secs(30);

/// Wipes a storage node and lets it in again: in its old seat, or after a time without it.
pub(super) async fn renew(bed: &Testbed, name: &str) {
    let (members, names) = (Members::new(&bed.observer()), [name.to_owned()]);
    let text = |failure: Failure| failure.message;
    let settled = async || members.progress().await.map_err(text)?.waiting_for().map_or(Ok(()), Err);
    let is_seated = async || Ok::<_, String>(members.progress().await.map_err(text)?.roster.seat(name).is_some());
    let wipe = || {
        bed.machine(name).kill();
        bed.machine(name).drive.wipe();
    };
    if bed.world.one_in(2) {
        bed.eventually(PATIENCE, "a seat is vacated", async || members.replace(name).await.map_err(text)).await;
        wipe();
    } else {
        // A call that failed may have taken effect.
        let remove = async || if is_seated().await? { members.remove(&names).await.map_err(text) } else { Ok(()) };
        bed.eventually(PATIENCE, "a removal is recorded", remove).await;
        bed.eventually(PATIENCE, "a node has left", settled).await;
        wipe();
        let add = async || if is_seated().await? { Ok(()) } else { members.add(&names).await.map_err(text) };
        bed.eventually(PATIENCE, "an addition is recorded", add).await;
    }
    bed.eventually(PATIENCE, "a newcomer holds its partitions", settled).await;
    bed.world.count("membership changes");
}

/// Whether a node stopped because it is not, or not yet, a member.
pub(super) fn is_refusal(error: &str) -> bool {
    error.contains("removed from the cluster") || error.contains("another disk")
}
