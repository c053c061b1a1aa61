//! Clients that race for a few named keys, and one that watches them.

use std::time::Duration;

use cornus_checks::key_clients::KeyClients;
use cornus_log::Keys;

use crate::world::World;

pub(super) const KEYS: usize = 4;

#[derive(Default)]
pub(super) struct NamedKeys(pub(super) KeyClients);

impl NamedKeys {
    pub(super) async fn do_one(&self, world: &World, keys: &Keys) {
        if let Ok(has_won) = self.0.take_turn(keys, world.below(KEYS), world.below(1000)).await {
            world.count(if has_won { "swaps won" } else { "swaps lost" });
        }
    }

    /// It goes on from where the last watch ended.
    pub(super) async fn watch(&self, world: &World, keys: &Keys) {
        if self.0.watch_for(keys, world.up_to(Duration::from_secs(3))).await == Ok(true) {
            world.count("watches from too long ago");
        }
    }
}
