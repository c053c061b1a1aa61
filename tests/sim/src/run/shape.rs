//! The cluster that a seed gets. Timers and sizes are small, so that a few seconds of virtual time
//! reach takeovers, checkpoints, trimming and snapshots.

use std::time::Duration;

use cornus_proto::{Body, acceptor_call, log_call, operations, raft_call, txn_message};

use crate::testbed::{Layout, Testbed};
use crate::world::{Pace, World};

pub(super) fn draw(world: &World) -> Testbed {
    let has_compute = !world.one_in(4);
    let partitions = world.pick(if has_compute { &[1, 2, 2, 2, 3, 3, 3, 4] } else { &[1, 1, 2] });
    let longest_delay = Duration::from_micros(world.pick(&[200, 2_000, 10_000, 20_000]));
    let retention = world.pick(&["100ms", "100ms", "1s", "60s"]);
    let mut layout = Layout {
        has_compute,
        standbys: (0..partitions).filter(|_| world.one_in(3)).collect(),
        settings: format!("max_rtt = '50ms'\ntxn_lifetime = '600ms'\noutcome_retention = '{retention}'"),
        delay: (longest_delay / world.pick(&[2, 20]), longest_delay),
        ..Layout::new(world.pick(&[1, 2, 3, 3, 3, 3, 3, 4, 5, 5]), partitions, Duration::ZERO)
    };
    layout.storage_tuning.compact_bytes = world.pick(&[1 << 10, 8 << 10, 1 << 20]);
    layout.storage_tuning.spill_bytes = world.pick(&[64, 256, 1 << 20]);
    layout.storage_tuning.shelf_value_bytes = world.pick(&[8, 64, 1 << 14]);
    layout.storage_tuning.history_changes = world.pick(&[4, 1000]);
    layout.switches_engines = world.one_in(4);
    layout.compute_tuning.checkpoint_bytes = world.pick(&[256, 1 << 20]);
    layout.compute_tuning.segment_bytes = world.pick(&[128, 512, 1 << 16]);
    world.note(format_args!("{layout:?}"));

    let bed = Testbed::new(world, layout);
    let longest_job = Duration::from_micros(world.pick(&[0, 500, 5_000, 15_000]));
    let drifts = world.one_in(2);
    // The data is small, so a slow machine stands in for much of it.
    let pace = Pace { poll: Duration::from_micros(world.pick(&[0, 0, 2, 20])), slowness: world.pick(&[1, 100, 1000]) };
    world.note(format_args!("{pace:?}"));
    for machine in bed.machines() {
        machine.set_pace(pace);
        machine.drive.set_longest_job(longest_job);
        // The lease allows one clock to run a tenth faster than another.
        machine.set_clock_rate(if drifts { world.pick(&[953, 1000, 1047]) } else { 1000 });
    }
    let world = world.clone();
    bed.network.tap(move |message| {
        notable(message.body).inspect(|event| world.count(event));
        true
    });
    bed
}

/// Messages that show a run to have left the easy path.
fn notable(body: &Body) -> Option<&'static str> {
    Some(match body {
        Body::Log(log) => match log.call.as_ref()? {
            log_call::Call::WriteBlob(_) => "checkpoint writes",
            log_call::Call::ReadBlob(_) => "checkpoint reads",
            log_call::Call::Trim(trim) if trim.watermark.micros > 0 => "trims",
            log_call::Call::Fence(fence) if fence.epoch > 1 => "fences",
            _ => return None,
        },
        Body::Raft(raft) => match raft.call.as_ref()? {
            raft_call::Call::Snapshot(chunk) if chunk.last => "snapshot transfers",
            raft_call::Call::Transfer(_) => "leader transfers",
            _ => return None,
        },
        Body::Acceptor(call) if matches!(call.call, Some(acceptor_call::Call::Prepare(_))) => "Paxos prepares",
        Body::Witnessed(_) => "closes that meet an intent",
        Body::Step(step) => match step.kind.as_ref()? {
            txn_message::Kind::Ask(_) => "cooperative terminations",
            txn_message::Kind::Operations(request) => match request.then.as_ref()? {
                operations::Then::Vote(_) => "operations with a vote request",
                operations::Then::Promise(_) => "promises to readers",
                operations::Then::End(_) => return None,
            },
            txn_message::Kind::Refusal(_) => "votes refused",
            txn_message::Kind::GiveWay(_) => "requests to give way",
            txn_message::Kind::Line(line) => match line.kind.as_ref()? {
                cornus_proto::line_message::Kind::Standing(_) => "standings",
                cornus_proto::line_message::Kind::AwaitRun(_) => "questions whether it has run",
                _ => return None,
            },
            txn_message::Kind::Busy(_) => "long waits",
            _ => return None,
        },
        Body::Recall(_) => "recalls",
        Body::Piece(piece) if piece.last => "messages in pieces",
        Body::Congested(_) => "reports of congestion",
        Body::RunAhead(_) => "time running ahead",
        Body::Failure(failure) if failure.message.ends_with("has begun before") => "copies refused",
        _ => return None,
    })
}
