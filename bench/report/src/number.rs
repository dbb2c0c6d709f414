//! Numbers for people to read.

/// A whole number with its thousands marked.
pub fn grouped(number: f64) -> String {
    let mut text = format!("{:.0}", number.abs());
    for at in (1..text.len().saturating_sub(2)).rev().step_by(3) {
        text.insert(at, ',');
    }
    if number < 0.0 && text != "0" {
        text.insert(0, '-');
    }
    text
}

/// About three significant digits.
pub fn brief(number: f64) -> String {
    match number.abs() {
        100.0.. => grouped(number),
        10.0.. => format!("{number:.1}"),
        0.1.. => format!("{number:.2}"),
        0.01.. => format!("{number:.3}"),
        _ => format!("{number:.4}"),
    }
}

/// A size in the binary units that settings use.
pub fn bytes(count: f64) -> String {
    let units = [(40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")];
    match units.iter().find(|(bits, _)| count >= 2f64.powi(*bits)) {
        Some((bits, unit)) => format!("{} {unit}", brief(count / 2f64.powi(*bits))),
        None => format!("{} B", grouped(count)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_rounded_and_grouped() {
        let shown = [0.0, 999.4, 999.6, -123_456.0, 1_234_567.0].map(grouped);
        assert_eq!(shown, ["0", "999", "1,000", "-123,456", "1,234,567"]);
        assert_eq!(
            [0.0312, -2.5, 1500.0].map(brief),
            ["0.031", "-2.50", "1,500"]
        );
        assert_eq!(
            [1023.0, 16.0 * 1048576.0].map(bytes),
            ["1,023 B", "16.0 MiB"]
        );
    }
}
