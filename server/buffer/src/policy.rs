//! The policies: each orders the resident rows of one table for eviction.
//!
//! A policy has no capacity. Its owner evicts as memory requires, and the policy sizes its queues
//! by the rows that it holds at the time.

mod lru;
mod lru_k;
mod s3_fifo;
mod two_q;

use std::fmt;
use std::str::FromStr;

/// The order in which rows leave memory.
pub trait Policy: Send {
    /// Notes a reference, after which the row is resident. Returns whether it was before.
    fn reference(&mut self, key: u32) -> bool;
    /// Chooses a resident row, which is resident no longer.
    fn evict(&mut self) -> Option<u32>;
    /// Drops the row and its history. Returns whether it was resident.
    fn forget(&mut self, key: u32) -> bool;
    fn is_resident(&self, key: u32) -> bool;
    fn resident_rows(&self) -> usize;
    /// References to a row that are at most this far apart say nothing of its popularity.
    fn set_correlated_period(&mut self, _references: u64) {}
    fn heap_bytes(&self) -> usize;
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum PolicyKind {
    Lru,
    LruK,
    #[default]
    TwoQ,
    S3Fifo,
}

impl PolicyKind {
    pub const ALL: [PolicyKind; 4] = [Self::Lru, Self::LruK, Self::TwoQ, Self::S3Fifo];

    pub fn name(self) -> &'static str {
        match self {
            Self::Lru => "lru",
            Self::LruK => "lru-k",
            Self::TwoQ => "2q",
            Self::S3Fifo => "s3-fifo",
        }
    }

    pub fn build(self) -> Box<dyn Policy> {
        match self {
            Self::Lru => Box::<lru::Lru>::default(),
            Self::LruK => Box::<lru_k::LruK>::default(),
            Self::TwoQ => Box::<two_q::TwoQ>::default(),
            Self::S3Fifo => Box::<s3_fifo::S3Fifo>::default(),
        }
    }
}

impl fmt::Display for PolicyKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for PolicyKind {
    type Err = UnknownPolicy;

    fn from_str(text: &str) -> Result<Self, UnknownPolicy> {
        let mut kinds = Self::ALL.into_iter();
        let kind = kinds.find(|kind| kind.name().eq_ignore_ascii_case(text.trim()));
        kind.ok_or_else(|| UnknownPolicy(text.to_owned()))
    }
}

/// A name that no policy has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UnknownPolicy(String);

impl fmt::Display for UnknownPolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = PolicyKind::ALL.map(PolicyKind::name).join(", ");
        write!(
            f,
            "unknown buffer policy {:?}; the policies are {names}",
            self.0
        )
    }
}

impl std::error::Error for UnknownPolicy {}
