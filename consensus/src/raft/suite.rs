//! openraft's own suite, on the real write-ahead log and snapshot files.

use std::io;
use std::sync::Arc;

use cornus_proto::{Body, Empty, log_call};
use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use tempfile::TempDir;

use super::log_store::LogStore;
use super::machine::Replica;
use super::{Items, RaftLog, StateMachine, Types};
use crate::Halt;
use crate::disk::{Disk, OsDisk};
use crate::packs::Pack;
use crate::snapshot::Reader;
use crate::wal::{self, Wal};

/// The suite applies only blank and membership entries.
struct Stateless;

impl StateMachine for Stateless {
    fn apply(&mut self, _: log_call::Call) -> io::Result<Body> {
        Ok(Body::Done(Empty {}))
    }

    fn freeze(&self) -> Items {
        Box::new(std::iter::empty())
    }

    fn packs(&self) -> Vec<Pack> {
        Vec::new()
    }

    fn empty(&self) -> Self {
        Self
    }

    fn restore(&mut self, items: &mut Reader) -> io::Result<()> {
        items.try_for_each(|item| item.map(drop))
    }
}

struct Builder;

impl StoreBuilder<Types, LogStore, Replica<Stateless>, TempDir> for Builder {
    async fn build(&self) -> Result<(TempDir, LogStore, Replica<Stateless>), StorageError<Types>> {
        let folder = tempfile::tempdir().unwrap();
        let disk: Arc<dyn Disk> = Arc::new(OsDisk::open(folder.path()).unwrap());
        let wal = Wal::start(disk.clone(), wal::replay(&*disk, |_, _| Ok(())).unwrap(), Halt::default());
        let replica = Replica::open(0, disk, wal.clone(), Stateless).await.unwrap();
        Ok((folder, LogStore::new(0, wal, RaftLog::default()), replica))
    }
}

#[tokio::test]
async fn the_store_passes_openrafts_suite() {
    Suite::test_all(Builder).await.unwrap();
}
