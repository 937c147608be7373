//! Stories of a few hosts on one catalog and one disk. `betroth-sim` tries them under faults.

mod rig;
mod space;
mod takeover;
