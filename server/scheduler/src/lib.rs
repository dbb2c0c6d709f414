//! Decides which archive fragments to fetch and evict, and simulates the devices.
