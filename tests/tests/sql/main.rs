//! SQL through the server, held against PostgreSQL: scripts for each rule, and random statements.
//!
//! They need the locale en_US.UTF-8, which `scripts/with-locale` provides.

mod differential;
mod generate;
mod scripts;
