//! Databases as resource managers.
