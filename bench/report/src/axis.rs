//! An axis: its label, its scale and its ticks.

/// More would overlap.
const MAX_LOG_STEPS: i32 = 7;
/// Values beyond this, or on a log axis below its inverse, are left out.
const MAX_MAGNITUDE: f64 = 1e100;

/// Places and their labels, in rising order.
type Ticks = Vec<(f64, String)>;

#[derive(Clone, Debug)]
pub struct Axis {
    pub(crate) label: String,
    log: bool,
    included: Vec<f64>,
    ticks: Ticks,
}

impl Axis {
    /// Runs over round numbers, and includes zero. The label may be empty.
    pub fn linear(label: impl Into<String>) -> Axis {
        Axis {
            label: label.into(),
            log: false,
            included: Vec::new(),
            ticks: Vec::new(),
        }
    }

    /// Runs over powers of ten. Values that are not above zero are left out.
    pub fn log(label: impl Into<String>) -> Axis {
        Axis {
            log: true,
            ..Axis::linear(label)
        }
    }

    /// Reaches `value` even if no point does.
    pub fn including(mut self, value: f64) -> Axis {
        self.included.push(value);
        self
    }

    /// Uses these ticks, if there are two or more. Points outside them are left out.
    pub fn ticks(mut self, ticks: impl IntoIterator<Item = (f64, String)>) -> Axis {
        let mut ticks: Ticks = ticks.into_iter().filter(|t| self.places(t.0)).collect();
        ticks.sort_by(|a, b| a.0.total_cmp(&b.0));
        ticks.dedup_by(|a, b| a.0 == b.0);
        self.ticks = ticks;
        self
    }

    pub(crate) fn places(&self, value: f64) -> bool {
        value.abs() <= MAX_MAGNITUDE && (!self.log || value >= 1.0 / MAX_MAGNITUDE)
    }

    pub(crate) fn fit(&self, values: impl Iterator<Item = f64>) -> Scale {
        let values = values.chain(self.included.iter().copied());
        let ends = values.filter(|&value| self.places(value));
        let ends = ends.map(|value| (value, value));
        let ends = ends.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
        let (least, most) = ends.unwrap_or((1.0, 1.0));
        let ticks = match self.log {
            _ if self.ticks.len() >= 2 => self.ticks.clone(),
            true => log_ticks(least, most),
            false => linear_ticks(least.min(0.0), most.max(0.0)),
        };
        Scale {
            log: self.log,
            ticks,
        }
    }
}

/// An axis fitted to its values. It runs from its first tick to its last, which differ.
pub(crate) struct Scale {
    log: bool,
    pub ticks: Ticks,
}

impl Scale {
    /// From 0 to 1, for a value on the axis.
    pub fn share(&self, value: f64) -> Option<f64> {
        let place = |value: f64| if self.log { value.log10() } else { value };
        let (first, last) = (place(self.ticks.first()?.0), place(self.ticks.last()?.0));
        let share = (place(value) - first) / (last - first);
        (-1e-6..=1.0 + 1e-6).contains(&share).then_some(share)
    }
}

fn linear_ticks(least: f64, most: f64) -> Ticks {
    let flat = most - least < 1.0 / MAX_MAGNITUDE;
    let most = if flat { 1.0 } else { most };
    let rough = (most - least) / 5.0;
    let power = 10f64.powf(rough.log10().floor());
    let mut steps = [1.0, 2.0, 5.0].into_iter().map(|digit| digit * power);
    let step = steps.find(|&step| step >= rough).unwrap_or(10.0 * power);
    let counts = (least / step).floor() as i32..=(most / step).ceil() as i32;
    counts.map(|n| tick(f64::from(n) * step)).collect()
}

fn log_ticks(least: f64, most: f64) -> Ticks {
    let first = least.log10().floor() as i32;
    let span = (most.log10().ceil() as i32 - first).max(1);
    let stride = (span + MAX_LOG_STEPS - 1) / MAX_LOG_STEPS;
    let counts = 0..=(span + stride - 1) / stride;
    counts
        .map(|n| tick(10f64.powi(first + n * stride)))
        .collect()
}

fn tick(value: f64) -> (f64, String) {
    let (scaled, suffix) = match value.abs() {
        0.0 => (0.0, ""),
        1e15.. | ..0.9e-4 => return (value, format!("{value:.1e}").replace(".0e", "e")),
        1e12.. => (value / 1e12, "T"),
        1e9.. => (value / 1e9, "G"),
        1e6.. => (value / 1e6, "M"),
        1e3.. => (value / 1e3, "k"),
        _ => (value, ""),
    };
    (value, format!("{}{suffix}", (scaled * 1e6).round() / 1e6))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(axis: Axis, values: &[f64]) -> String {
        let ticks = axis.fit(values.iter().copied()).ticks;
        let labels: Vec<_> = ticks.into_iter().map(|tick| tick.1).collect();
        labels.join(" ")
    }

    #[test]
    fn ticks_are_round_and_cover_the_values() {
        let (linear, log) = (|| Axis::linear(""), || Axis::log(""));
        assert_eq!(labels(linear(), &[0.27]), "0 0.1 0.2 0.3");
        assert_eq!(labels(linear(), &[-300.0, 1700.0]), "-500 0 500 1k 1.5k 2k");
        assert_eq!(
            labels(linear().including(100.0), &[3.0]),
            "0 20 40 60 80 100"
        );
        assert_eq!(labels(log(), &[0.0, 0.03, 20.0]), "0.01 0.1 1 10 100");
        assert_eq!(labels(log(), &[1.0, 1e9]), "1 100 10k 1M 100M 10G");
        assert_eq!(labels(log(), &[]), "1 10");
    }
}
