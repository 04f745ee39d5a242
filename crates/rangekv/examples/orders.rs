//! Orders on two devices, with a hub that has rights and a check. Run it with
//! `cargo run --example orders --features json`. `docs/guides/orders.md` walks through it.

use std::error::Error;
use std::path::Path;

use rangekv::{
    Access, ChangeOptions, IncomingWrite, Rejected, Remote, Report, Rights, Secret, ServerOptions,
    Store, SyncOptions,
};
use serde::{Deserialize, Serialize};
use serde_json::json;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

#[derive(Serialize, Deserialize, Debug)]
struct Order {
    customer: String,
    status: String,
    note: String,
}

/// The hub's rules. It sees each order as it would be after the merge.
fn check(write: &IncomingWrite<'_>) -> std::result::Result<(), String> {
    let read = |json| {
        serde_json::from_slice::<Order>(json).map_err(|error| format!("not an order: {error}"))
    };
    match (write.old.map(read).transpose()?, write.value.map(read).transpose()?) {
        (_, None) if write.client != Some("ada") => Err("only ada may delete an order".into()),
        (Some(old), Some(new)) if old.status == "shipped" && new.status != "shipped" => {
            Err("the order has been shipped".into())
        }
        _ => Ok(()),
    }
}

/// Each side takes all of a sync or none of it.
fn sync(device: &Store, hub: &Remote, rejected: Rejected) -> Result<Report> {
    let options = SyncOptions::new().granted(true).atomic(true).rejected(rejected);
    Ok(device.reconcile_with(hub, &options)?)
}

/// One run of a program that bills shipped orders. It keeps its bills and its cursor in one commit, so
/// it may be killed at any time. Gives how many changes it has read.
fn bill(path: &Path) -> Result<usize> {
    let store = Store::open(path)?;
    let saved = store.open_local_tree("billing")?.get("cursor")?;
    let (since, orders) =
        (saved.as_deref().map(str::from_utf8).transpose()?, ChangeOptions::new().trees(["orders"]));
    let mut changes = match store.changes_with(since, &orders) {
        Err(rangekv::Error::StaleCursor { .. }) => store.changes_with(None, &orders)?,
        changes => changes?,
    };
    let (mut txn, mut count) = (store.write()?, 0);
    for change in changes.by_ref() {
        let change = change?;
        let order: Option<Order> =
            change.value.map(|json| serde_json::from_slice(&json)).transpose()?;
        if let Some(order) = order.filter(|order| order.status == "shipped") {
            txn.open_local_tree("bills")?.insert(change.key, order.customer)?;
        }
        count += 1;
    }
    txn.open_local_tree("billing")?.insert("cursor", changes.cursor())?;
    txn.commit()?;
    Ok(count)
}

fn main() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let hub_path = folder.path().join("hub.rkv");
    let (ada_secret, ben_secret, mut access) =
        (Secret::generate()?, Secret::generate()?, Access::new());
    access.add("ada", &ada_secret, Rights::new().read("orders", "").write("orders", ""))?;
    access.add(
        "ben",
        &ben_secret,
        Rights::new().read("orders", "north/").write("orders", "north/"),
    )?;
    let hub = Store::open(&hub_path)?;
    hub.open_documents("orders")?;
    let server =
        ServerOptions::new().check(check).start_with_access(&hub, "127.0.0.1:0", &access)?;
    let [ada_hub, ben_hub] =
        [&ada_secret, &ben_secret].map(|it| Remote::tcp(server.local_addr(), it));

    // Ada takes three orders. Ben gets those of his region.
    let (ada, ben) =
        (Store::open(folder.path().join("ada.rkv"))?, Store::open(folder.path().join("ben.rkv"))?);
    let (ada_orders, ben_orders) = (ada.open_documents("orders")?, ben.open_documents("orders")?);
    for (key, customer) in [("north/1", "acme"), ("north/2", "globex"), ("south/1", "acme")] {
        ada_orders.insert(
            key,
            &Order { customer: customer.into(), status: "open".into(), note: String::new() },
        )?;
    }
    sync(&ada, &ada_hub, Rejected::Hold)?;
    assert_eq!(sync(&ben, &ben_hub, Rejected::Hold)?.received, 2);
    assert_eq!(bill(&hub_path)?, 3);

    // Offline, the two edit different fields of one order. Both edits survive.
    ada_orders.patch("north/1", &json!({"status": "shipped"}))?;
    ben_orders.patch("north/1", &json!({"note": "ring twice"}))?;
    sync(&ada, &ada_hub, Rejected::Hold)?;
    sync(&ben, &ben_hub, Rejected::Hold)?;
    let order: Order = ben_orders.get("north/1")?.ok_or("the order is missing")?;
    assert_eq!((&*order.status, &*order.note), ("shipped", "ring twice"));
    println!("merged: {order:?}");

    // The hub refuses two of Ben's writes. He is told why, and chooses to give up what he has not synced.
    ben_orders.patch("north/1", &json!({"status": "open"}))?;
    ben_orders.remove("north/2")?;
    for refused in sync(&ben, &ben_hub, Rejected::Hold)?.held {
        println!("refused {}: {:?}", refused.key.escape_ascii(), refused.message);
    }
    let report = sync(&ben, &ben_hub, Rejected::Revert)?;
    assert_eq!((report.reverted, ben_orders.untyped().len()?), (2, 2));

    // An index follows every write, whoever made it.
    sync(&ada, &ada_hub, Rejected::Hold)?;
    let by_customer = ada_orders.open_index("customer")?;
    let of_acme: Vec<(_, Order)> = by_customer.get("acme").collect::<rangekv::Result<_>>()?;
    assert_eq!(Vec::from_iter(of_acme.iter().map(|(_, order)| &*order.note)), ["ring twice", ""]);

    // Billing starts again, and reads only the order that has changed.
    assert_eq!([bill(&hub_path)?, bill(&hub_path)?], [1, 0]);
    assert_eq!(hub.open_local_tree("bills")?.len()?, 1);
    println!("billed north/1");
    Ok(())
}
