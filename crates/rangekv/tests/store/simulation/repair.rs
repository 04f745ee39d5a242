//! A replica repairs its clock, whether its wall clock is right or not.

use rangekv::RepairMode;

use super::World;
use super::model::{MERGING, TREES, join};
use crate::support::*;

impl World<'_> {
    pub fn repair(&mut self, index: usize) {
        let replica = &mut self.replicas[index];
        let before = replica.observe();
        let (now, mut expected, mut restamped) = (before.now, before.clone(), Vec::new());
        expected.horizon = before.horizon.min(now);
        for (key, (version, _)) in &mut expected.trees[0] {
            if *version > now + HOUR {
                *version = now;
                restamped.push(key.clone());
            }
        }

        let foreseen = replica.store.repair_clock(RepairMode::DryRun).unwrap();
        assert!(replica.observe() == before);
        let report = replica.store.repair_clock(RepairMode::Forced).unwrap();
        assert_eq!(report, foreseen);
        assert_eq!(report.restamped, restamped.len() as u64);
        assert_eq!(report.horizons_lowered, u64::from(before.horizon > now));
        assert_eq!(report.skipped_trees, [TREES[MERGING].as_bytes()]);
        assert!(replica.store.clocks().unwrap().store <= at(now));

        // A restamped record no longer beats what it did. Nor does a purged tombstone that the
        // horizon has stopped standing in for.
        let forgotten = expected.horizon..before.horizon;
        for (key, deleted) in &mut replica.deletes_known {
            if restamped.contains(key) || forgotten.contains(deleted) {
                *deleted = (now - 1).min(*deleted);
            }
        }
        assert!(replica.observe() == expected);
        let undone = self.winners.iter().filter(|((tree, key), (version, value))| {
            let purged = value.is_none() && forgotten.contains(version);
            *tree != MERGING && (purged || restamped.contains(key))
        });
        let undone: Vec<_> = undone.map(|(place, _)| place.clone()).collect();
        let states: Vec<_> = self.replicas.iter_mut().map(|replica| replica.observe()).collect();
        for place in undone {
            let held = states.iter().filter_map(|state| state.trees[0].get(&place.1).cloned());
            match held.reduce(|one, other| join(0, &one, &other)) {
                Some(winner) => self.winners.insert(place, winner),
                None => self.winners.remove(&place),
            };
        }
        *self.seen.entry("restamped").or_default() += restamped.len();
        *self.seen.entry("horizon lowered").or_default() += usize::from(before.horizon > now);
    }
}
