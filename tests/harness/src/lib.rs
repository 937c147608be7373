//! Real databases, devices and nodes for tests.
