//! Power cuts, and disks that fail, fill up or hold damage.

mod damage;
mod faults;
mod full_disk;
mod power_cuts;
mod shared_commits;
