//! A background load of transfers under every protocol, whose books must balance afterwards.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use cornus_client::{Client, Op};
use tokio::task::JoinHandle;

use crate::support::eventually;

const ACCOUNTS: u64 = 24;

/// Every transfer also counts itself, so one that is lost or doubled shows.
pub struct Transfers {
    stop: Arc<AtomicBool>,
    committed: Arc<AtomicU64>,
    workers: Vec<JoinHandle<()>>,
}

impl Transfers {
    /// It needs a runtime with a thread to spare while the test waits for commands.
    pub fn start(client: &Client) -> Self {
        let (stop, committed) = (Arc::<AtomicBool>::default(), Arc::<AtomicU64>::default());
        let worker = |worker: u64| {
            let (client, stop, committed) = (client.clone(), stop.clone(), committed.clone());
            let work = async move || {
                let protocols = client.cluster().protocols();
                for (turn, &protocol) in (0u64..).zip(protocols.iter().cycle()).take_while(|_| !stop.load(Relaxed)) {
                    let account = |step: u64| format!("account/{}", (turn * step + worker) % ACCOUNTS);
                    let ops =
                        [Op::add(account(5), -3), Op::add(account(7), 3), Op::append(format!("count/{worker}"), "x")];
                    client
                        .protocol(protocol)
                        .unwrap()
                        .transact(async |txn| txn.execute(ops.clone()).await)
                        .await
                        .unwrap();
                    committed.fetch_add(1, Relaxed);
                    tokio::time::sleep(Duration::from_millis(10)).await;
                }
            };
            let runtime = tokio::runtime::Handle::current();
            tokio::task::spawn_blocking(move || runtime.block_on(work()))
        };
        Self { workers: (0..3).map(worker).collect(), stop, committed }
    }

    pub fn committed(&self) -> u64 {
        self.committed.load(Relaxed)
    }

    /// Waits until enough more have committed that each protocol has had its turn.
    pub async fn go_on(&self) {
        let target = self.committed() + 40;
        let done = async || {
            assert!(!self.workers.iter().any(JoinHandle::is_finished), "a transfer failed");
            (self.committed() >= target).then_some(())
        };
        eventually("transfers go on", done).await;
    }

    /// Returns how many committed.
    pub async fn finish(mut self) -> u64 {
        self.stop.store(true, Relaxed);
        for worker in self.workers.drain(..) {
            worker.await.unwrap();
        }
        self.committed()
    }
}

impl Drop for Transfers {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
    }
}

/// Asserts that the accounts sum to zero, and returns how many transfers the data shows.
pub async fn audit(client: &Client) -> u64 {
    let scans = [Op::scan_prefix("account/", 0), Op::scan_prefix("count/", 0)];
    let found = client.transact(async |txn| txn.execute(scans.clone()).await).await.unwrap();
    let balances = found[0].rows.iter().map(|(_, value)| str::from_utf8(value).unwrap().parse::<i64>().unwrap());
    assert_eq!(balances.sum::<i64>(), 0);
    found[1].rows.iter().map(|(_, marks)| marks.len() as u64).sum()
}
