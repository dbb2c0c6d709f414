//! The server from outside: real calls, a real PostgreSQL, and faults between the two.

mod constraints;
