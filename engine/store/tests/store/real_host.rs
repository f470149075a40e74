//! The model on a real file system, which enforces the rules of O_DIRECT.

use gfs_store::Disk;

use crate::model::Model;
use crate::rig::{CLUSTER, open_volumes, small_options};

#[test]
fn random_changes_match_the_model_on_a_real_disk() {
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let model = Model::new(fastrand::Rng::with_seed(1));
    let sessions = async {
        gfs_store::format(dir.path(), CLUSTER).await.unwrap();
        for shards in [2, 2, 1] {
            let disk = Disk::open(dir.path(), shards, &small_options()).await.unwrap();
            let volumes = open_volumes(&disk).await;
            model.check(&volumes).await;
            model.run(&volumes, 25).await.unwrap();
            for volume in volumes {
                volume.idle().await;
            }
        }
    };
    gfs_host::real::run(sessions).unwrap();
}
