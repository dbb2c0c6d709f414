//! Drives the scheduler as its users do, through the public interface alone.

mod devices;
mod driver;
mod events;
mod policies;
mod properties;
mod simulations;
