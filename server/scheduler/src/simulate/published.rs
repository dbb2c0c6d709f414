//! Table 6 of the paper, to show beside our figures. No simulation reads it.

use super::Dataset::{self, Large, Medium, Small};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Published {
    pub device: &'static str,
    pub dataset: Dataset,
    /// Of the baseline's I/O time: transfers, switches and seeks.
    pub split_percent: [f64; 3],
    pub improvement_percent: f64,
}

pub const TABLE_6: [Published; 9] = [
    row("sony", Small, [71.6, 25.0, 3.4], 27.0),
    row("exabyte", Small, [23.2, 42.1, 34.7], 66.0),
    row("metrum", Small, [16.7, 31.9, 51.4], 63.0),
    row("dms", Small, [1.9, 58.6, 39.4], 83.0),
    row("exabyte", Medium, [83.8, 8.6, 7.6], 31.0),
    row("metrum", Medium, [75.5, 6.9, 17.6], 37.0),
    row("dms", Medium, [30.0, 22.3, 47.7], 42.0),
    row("metrum", Large, [97.0, 1.1, 1.9], 46.0),
    row("dms", Large, [81.5, 5.8, 12.7], 59.0),
];

const fn row(
    device: &'static str,
    dataset: Dataset,
    split_percent: [f64; 3],
    improvement_percent: f64,
) -> Published {
    Published {
        device,
        dataset,
        split_percent,
        improvement_percent,
    }
}
