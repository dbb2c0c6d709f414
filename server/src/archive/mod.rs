//! The archive tier.

#[derive(Clone, Default)]
pub struct ArchiveSettings {}
