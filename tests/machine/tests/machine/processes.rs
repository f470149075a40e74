//! Processes and clocks.

use std::io::ErrorKind;
use std::path::Path;
use std::time::Duration;

use gfs_host::{fs, sleep};
use gfs_machine::World;

#[test]
fn fast_clock_ends_sleeps_early_and_wall_jumps_do_not() {
    let world = World::new(0);
    let machine = world.add_machine("a");
    machine.set_clock_rate(2.0);
    machine.block_on(async {
        let before = gfs_host::wall_clock();
        machine.shift_wall_clock(1000);
        sleep(Duration::from_secs(100)).await;
        assert_eq!((gfs_host::wall_clock() - before).as_secs(), 1100);
    });
    assert_eq!(world.elapsed().as_secs(), 50);
}

#[test]
fn lock_dies_with_its_process_even_if_it_leaked() {
    let world = World::new(0);
    let machine = world.add_machine("a");
    let lock = || async { fs::lock(Path::new("/")).await };
    let holder = machine.process("holder");
    holder.block_on(async { std::mem::forget(lock().await.unwrap()) });
    assert_eq!(machine.block_on(lock()).unwrap_err().kind(), ErrorKind::WouldBlock);
    holder.kill();
    machine.block_on(lock()).unwrap();
}

#[test]
fn work_of_a_killed_process_has_no_result() {
    let world = World::new(0);
    let process = world.add_machine("a").process("p");
    assert_eq!(world.block_on(process.run(async { 1 })), Some(1));
    let never = process.run(std::future::pending::<()>());
    process.kill();
    assert_eq!(world.block_on(never), None);
}

#[test]
#[should_panic(expected = "deadlock")]
fn waiting_for_nothing_is_reported() {
    World::new(0).block_on(std::future::pending::<()>());
}
