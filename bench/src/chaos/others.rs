//! The clients that run beside the two main workloads, each with a check of its own.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use anyhow::{Result, anyhow};
use cornus_client::Protocol;
use cornus_net::Endpoint;
use futures::future::OptionFuture;

use super::careless::CarelessClient;
use super::history::History;
use super::large_values::LargeValues;
use super::named_keys::NamedKeys;
use super::{Report, patience, within};
use crate::local::LocalCluster;

/// Of the main workloads' rate, for each.
const SHARE_OF_RATE: f64 = 0.2;

pub(super) struct Others<'a> {
    /// It does not speak TLS.
    careless: Option<CarelessClient<'a>>,
    /// Only Cornus's own storage nodes have them.
    keys: Option<NamedKeys>,
    pub(super) large_values: LargeValues<'a>,
    seed: u64,
    patience: Duration,
    problems: RefCell<Vec<String>>,
}

impl<'a> Others<'a> {
    pub(super) fn new(
        local: &LocalCluster,
        protocols: &'a [Protocol],
        history: &'a History,
        seed: u64,
    ) -> Result<Self> {
        let cluster = local.cluster();
        let careless = cluster
            .tls
            .is_none()
            .then(|| CarelessClient::new(local.client()?, protocols, history, seed))
            .transpose()?;
        let keys = cluster.backend.is_none().then(|| NamedKeys::new(&Endpoint::client(cluster.clone())));
        let large_values = LargeValues::new(local.client()?, protocols);
        Ok(Self { careless, keys, large_values, seed, patience: patience(cluster), problems: RefCell::default() })
    }

    pub(super) async fn work(&self, rate: f64, stopped: &Cell<bool>) {
        let rate = rate * SHARE_OF_RATE;
        tokio::join!(
            OptionFuture::from(self.careless.as_ref().map(|careless| careless.work(rate, stopped))),
            OptionFuture::from(self.keys.as_ref().map(|keys| keys.work(self.seed, rate, stopped))),
            self.large_values.work(self.seed, stopped),
        );
    }

    /// Without this, a cluster that answered nothing but "unknown" would pass.
    pub(super) async fn until_each_writes(&self) -> Result<()> {
        let counts = || {
            let careless = self.careless.as_ref().map(|careless| ("the careless client", careless.tally().wrote));
            careless.into_iter().chain(self.keys.as_ref().map(|keys| ("the named keys' clients", keys.swaps_won.get())))
        };
        let (before, limit): (Vec<_>, _) = (counts().collect(), self.patience * 2);
        let resumed = within(limit, async || counts().find(|now| before.contains(now)).map_or(Ok(()), Err)).await;
        resumed.map_err(|(who, _)| anyhow!("{who} wrote nothing in the {limit:?} after the last fault"))
    }

    pub(super) async fn send_old_calls(&self) {
        OptionFuture::from(self.careless.as_ref().map(CarelessClient::send_old_calls)).await;
    }

    pub(super) async fn audit(&self) -> Result<()> {
        if let Some(careless) = &self.careless {
            let found = careless.audit().await?;
            let mut problems = self.problems.borrow_mut();
            let new: Vec<_> = found.into_iter().filter(|problem| !problems.contains(problem)).collect();
            problems.extend(new);
        }
        if let Some(keys) = &self.keys {
            keys.read_back(self.patience).await?;
        }
        self.large_values.audit().await
    }

    pub(super) fn report(&self, report: &mut Report) {
        report.careless = self.careless.as_ref().map(CarelessClient::tally);
        report.problems.append(&mut self.problems.borrow_mut());
        report.large_values = self.large_values.tally.get();
        report.problems.append(&mut self.large_values.problems.borrow_mut());
        if let Some(keys) = &self.keys {
            let verdict = keys.check();
            (report.named_key_swaps, report.named_keys_linearizable) = (keys.swaps_won.get(), Some(verdict.is_ok()));
            report.changes_watched = keys.changes_watched();
            report.problems.extend(verdict.err());
        }
    }
}
