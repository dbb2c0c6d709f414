//! The PostgreSQL door from outside: raw messages compared with PostgreSQL's, and real clients.

mod cancel;
mod clients;
mod learn;
mod login;
mod matching;
mod pair;
mod protocol;
mod random;
mod script;
mod state;
mod transactions;
mod wire;
