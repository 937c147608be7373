//! The console, monitoring, settings and deployment.
