//! The distributed lock manager, as a state machine.
