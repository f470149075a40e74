//! openraft's own tests of a storage and of a runtime.

use std::path::PathBuf;
use std::rc::Rc;

use gfs_schema::ClusterId;
use gfs_schema::raft::Label;
use openraft::testing::log::{StoreBuilder, Suite};
use openraft::{AsyncRuntime, StorageError};

use super::Rig;
use crate::log::file::{Generation, Successor};
use crate::log::folder::Folder;
use crate::log::machine::Machine;
use crate::log::recovery::recover;
use crate::log::runtime::Runtime;
use crate::log::store::Store;
use crate::log::types::Types;

/// Members of one cluster, each with an empty log.
struct Members;

impl StoreBuilder<Types, Store, Machine> for Members {
    async fn build(&self) -> Result<((), Store, Machine), StorageError<Types>> {
        let dir = PathBuf::from(format!("/disk/{}", gfs_host::random()));
        let label = Label { cluster: ClusterId(1), chunk_size: 4096, ..Label::default() };
        let folder = Rc::new(Folder::create(&dir, label, 1).await.unwrap());
        let empty = Successor::write(&folder, Generation::default(), &[]).await.unwrap();
        empty.install().await.unwrap();
        let (store, machine) = recover(folder, Rc::default()).await.unwrap();
        Ok(((), store, machine))
    }
}

#[test]
fn the_store_and_the_state_machine_pass_openrafts_suite() {
    Rig::blank(1).machine.block_on(Suite::test_all(Members)).unwrap();
}

#[test]
fn the_runtime_passes_openrafts_suite() {
    openraft_rt::testing::Suite::<Runtime>::test_all_on(&mut Runtime::new(1));
}
