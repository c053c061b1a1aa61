//! Sends logged votes to compute nodes, on the streams that they opened.

use std::collections::BTreeMap;

use cornus_net::Link;
use cornus_proto::Body;
use parking_lot::Mutex;

/// The open links of each partition's compute nodes, by partition and link.
#[derive(Default)]
pub(crate) struct Subscribers(Mutex<BTreeMap<(u32, u64), Link>>);

impl Subscribers {
    pub(crate) fn add(&self, partition: u32, link: &Link) {
        self.0.lock().insert((partition, link.id()), link.clone());
    }

    pub(crate) fn remove(&self, link: &Link) {
        self.0.lock().retain(|&(_, id), _| id != link.id());
    }

    pub(crate) fn forward(&self, partitions: &[u32], vote: &Body) {
        let links = self.0.lock();
        for &partition in partitions {
            links.range((partition, 0)..=(partition, u64::MAX)).for_each(|(_, link)| link.send(vote.clone()));
        }
    }
}
