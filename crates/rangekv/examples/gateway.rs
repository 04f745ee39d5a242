//! A gateway hands its readings over to a hub and frees its own disk, and fetches its settings. It
//! may write only its own readings, and read only the settings.
//!
//! ```sh
//! cargo run --example gateway
//! ```

use std::time::SystemTime;

use rangekv::{
    Access, Direction, Remote, Result, Rights, Secret, ServerOptions, Store, SyncOptions,
};

const READINGS_PER_DAY: u64 = 24 * 60;

fn main() -> Result<()> {
    let (hub, secret) = (Store::temporary()?, Secret::generate()?);
    hub.open_tree("config")?.insert("unit", "celsius")?;
    let mut access = Access::new();
    access.add("gateway-7", &secret, Rights::new().read("config", "").write("readings", "gw7/"))?;
    let server = ServerOptions::new().start_with_access(&hub, "127.0.0.1:0", &access)?;

    let (gateway, remote) = (Store::temporary()?, Remote::tcp(server.local_addr(), &secret));
    let (readings, archive) = (gateway.open_tree("readings")?, hub.open_tree("readings")?);
    let fetch = SyncOptions::new().direction(Direction::Pull).trees(["config"]);
    let push = SyncOptions::new().direction(Direction::Push).trees(["readings"]).prefix("gw7/");
    let hand_over = push.evict(true);

    for day in 1..=3 {
        gateway.reconcile_with(&remote, &fetch)?;
        let mut txn = readings.write()?;
        for minute in 0..READINGS_PER_DAY {
            txn.insert(format!("gw7/{day}/{minute:04}"), "21.5")?;
        }
        txn.commit()?;

        // It forgets only what the hub has confirmed to be on its disk.
        let report = gateway.reconcile_with(&remote, &hand_over)?;
        // Not even a purge makes what it has forgotten look deleted.
        readings.purge(SystemTime::now().into())?;
        println!("day {day}: handed over {}, the hub has {}", report.evicted, archive.len()?);
        assert_eq!((readings.len()?, archive.len()?), (0, day * READINGS_PER_DAY));
    }
    assert!(gateway.open_tree("config")?.contains_key("unit")?);

    let everything = gateway.reconcile(&remote);
    assert!(everything.is_err_and(|refusal| refusal.to_string().contains("gw7/")));
    Ok(())
}
