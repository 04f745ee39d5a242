//! A notes app on two devices. Notes are typed and sync, each device keeps its own index of their
//! tags, and its own settings stay on it.
//!
//! ```sh
//! cargo run --features serde --example notes
//! ```

use rangekv::{Result, Store, Tree, Typed, TypedIndex};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Note {
    text: String,
    tags: Vec<String>,
}

struct Device {
    store: Store,
    /// By title.
    notes: Typed<Tree, String, Note>,
    by_tag: TypedIndex<String, String, Note>,
    settings: Tree,
}

impl Device {
    fn new() -> Result<Self> {
        let store = Store::temporary()?;
        let notes = store.open_tree("notes")?.typed::<String, Note>();
        let by_tag = notes.open_index("by tag", "tags-v1", |_title, note| note.tags)?;
        let settings = store.open_local_tree("settings")?;
        Ok(Self { store, notes, by_tag, settings })
    }

    fn write(&self, title: &str, text: &str, tags: &[&str]) -> Result<()> {
        let tags = tags.iter().map(|&tag| tag.to_owned()).collect();
        self.notes.insert(title, &Note { text: text.to_owned(), tags })
    }

    fn titles(&self, tag: &str) -> Result<Vec<String>> {
        self.by_tag.get(tag).map(|found| found.map(|(title, _note)| title)).collect()
    }
}

fn main() -> Result<()> {
    let (laptop, phone) = (Device::new()?, Device::new()?);
    laptop.settings.insert("theme", "dark")?;
    laptop.write("Groceries", "milk, eggs", &["home"])?;
    laptop.write("Report", "due on Friday", &["work", "urgent"])?;
    laptop.store.reconcile(&phone.store)?;
    assert_eq!(phone.titles("urgent")?, ["Report"]);

    // While they are apart, both change the same note. The later write wins.
    laptop.write("Report", "due on Monday", &["work", "later"])?;
    phone.write("Report", "sent", &["done"])?;
    phone.notes.remove("Groceries")?;
    phone.write("Holiday", "book the train", &["home"])?;
    laptop.store.reconcile(&phone.store)?;

    for (name, device) in [("laptop", &laptop), ("phone", &phone)] {
        let (home, done) = (device.titles("home")?, device.titles("done")?);
        println!("{name}: home {home:?}, done {done:?}");
        assert_eq!([home, done], [["Holiday"], ["Report"]]);
        // Nothing is left of the tags that lost.
        assert_eq!(device.by_tag.iter().count(), 2);
    }
    assert!(laptop.settings.contains_key("theme")? && phone.settings.is_empty()?);
    Ok(())
}
