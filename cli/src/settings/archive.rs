//! The settings of the archive.

use super::list::Setting;

pub static SETTINGS: &[Setting] = &[];
