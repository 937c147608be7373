//! Stories of a few hosts on one catalog and one disk. `betroth-sim` tries them under faults.

mod queue_faults;
mod queues;
mod rig;
mod space;
mod takeover;
