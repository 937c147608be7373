//! Which logs a node writes, as a state machine.
