//! Sends each operation to its partition, all partitions at once, and puts the results in order.

use std::collections::BTreeMap;
use std::time::Duration;

use cornus_net::{Link, env};
use cornus_proto::op::Action;
use cornus_proto::txn_message::Kind;
use cornus_proto::{Execute, Executed, Failure, FailureKind, Op, OpResult, limits, partition_of_range, reply};
use futures::StreamExt;
use futures::stream::FuturesUnordered;

use super::{Participation, Session};
use crate::ownership::DRIFT;
use crate::term::Term;
use crate::wire;

/// One partition's operations, and where their results go.
#[derive(Default)]
struct Share {
    ops: Vec<Op>,
    places: Vec<usize>,
}

impl Session {
    pub(super) async fn execute(&mut self, ops: Vec<Op>, interactive: bool) -> Result<Vec<OpResult>, Failure> {
        let (started, before) = (env::now(), self.size.bytes());
        let within_limits = self.size.add(&ops);
        let reserved = self.term.sessions.reserve(self.size.bytes() - before);
        within_limits.and(reserved)?;
        if self.id.is_read_only() && ops.iter().any(Op::writes) {
            return Err(Failure::invalid("the transaction's id marks it read-only, and it writes"));
        }
        let mut results = vec![OpResult::default(); ops.len()];
        let (mut shares, mut limited_scans) = (BTreeMap::<u32, Share>::new(), Vec::new());
        let mut assign = |partition, place, op| {
            let share = shares.entry(partition).or_default();
            share.ops.push(op);
            share.places.push(place);
        };
        let partitions = self.term.cluster.partitions;
        for (place, op) in ops.into_iter().enumerate() {
            match &op.action {
                Some(Action::Scan(range)) => match partition_of_range(&op.key, &range.end, partitions) {
                    Some(partition) => assign(partition, place, op),
                    None => {
                        limited_scans.push((place, range.limit));
                        (0..partitions).for_each(|partition| assign(partition, place, op.clone()));
                    }
                },
                _ => assign(self.term.cluster.partition_of(&op.key), place, op),
            }
        }
        self.run_shares(shares, interactive, &mut results).await?;
        for (place, limit) in limited_scans {
            results[place].rows.sort_by(|a, b| a.key.cmp(&b.key));
            results[place].rows.truncate(if limit == 0 { usize::MAX } else { limit as usize });
        }
        limits::check("what the operations return", results.iter().map(OpResult::bytes).sum(), limits::TXN_BYTES)?;
        self.timing.execute_us += started.elapsed().as_micros() as u64;
        Ok(results)
    }

    /// Asks every participant for the time left on its lease.
    pub(super) async fn refresh_leases(&mut self) -> Result<(), Failure> {
        let shares = self.participants.keys().map(|&partition| (partition, Share::default())).collect();
        self.run_shares(shares, false, &mut []).await
    }

    async fn run_shares(
        &mut self,
        shares: BTreeMap<u32, Share>,
        interactive: bool,
        results: &mut [OpResult],
    ) -> Result<(), Failure> {
        let (term, id, sent) = (self.term.clone(), self.id, env::now());
        let asked = parking_lot::Mutex::new(Vec::new());
        let mut running = FuturesUnordered::new();
        for (partition, Share { ops, places }) in shares {
            let known = self.participants.get(&partition);
            let writes = known.is_some_and(|known| known.writes) || ops.iter().any(Op::writes);
            let (step, link) = known.map_or((0, None), |known| (known.steps, Some(known.link.clone())));
            let execute =
                Execute { step, ops, protocol: self.protocol.code(), early_release: self.early_release, interactive };
            let (term, asked) = (&term, &asked);
            running.push(async move {
                let call = |link: &Link, execute| {
                    asked.lock().push(link.clone());
                    let limit = term.timers.commit_step() * 2 + term.timers.attempt();
                    link.call_within(limit, wire::message(id, term.partition, Kind::Execute(execute)))
                };
                let (link, body) = match link {
                    Some(link) => (link.clone(), call(&link, execute).await?),
                    None => first_call(term, partition, |link| call(link, execute.clone())).await?,
                };
                let Executed { results, epoch, redo, lease_left_us } = reply!(Executed, body)?;
                let lease_until = sent + Duration::from_micros(lease_left_us).min(term.timers.lease()).div_f64(DRIFT);
                Ok((
                    partition,
                    Participation { link, steps: step + 1, writes, epoch, lease_until, redo },
                    places.into_iter().zip(results),
                ))
            });
        }
        while let Some(done) = running.next().await {
            let (partition, participation, found) = done.map_err(|failure: Failure| {
                // Partitions that have not answered yet may hold locks too.
                asked
                    .lock()
                    .iter()
                    .for_each(|link| link.send(wire::message(id, term.partition, Kind::Decision(false))));
                // To the client, a partition with no owner is simply unavailable.
                if failure.is(FailureKind::WrongNode) { Failure::unavailable(failure) } else { failure }
            })?;
            self.participants.insert(partition, participation);
            for (place, result) in found {
                results[place].value = result.value;
                results[place].rows.extend(result.rows);
            }
        }
        Ok(())
    }
}

/// Finds the partition's owner, giving one that has only just started a moment to be reached.
async fn first_call<T, F: Future<Output = Result<T, Failure>>>(
    term: &Term,
    partition: u32,
    call: impl Fn(&Link) -> F,
) -> Result<(Link, T), Failure> {
    let deadline = env::now() + term.timers.unit() * 2;
    loop {
        let failure = match term.routes.owner(partition) {
            Err(unreachable) => {
                Failure::unavailable(format_args!("partition {partition} is unavailable: {unreachable}"))
            }
            Ok(link) => match call(&link).await {
                Err(refusal) if refusal.is(FailureKind::WrongNode) => {
                    term.routes.pass_over(partition, &link.remote().node);
                    refusal
                }
                answer => return answer.map(|answer| (link, answer)),
            },
        };
        if env::now() >= deadline {
            return Err(failure);
        }
        env::sleep(term.timers.unit() / 10).await;
    }
}
