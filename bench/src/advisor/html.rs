//! The advice as one page, with the paper's figures drawn for this machine.

use hmhybrid_report::{Axis, LineChart, Page, StackedChart, Svg, brief, grouped};

use super::model::Advice;

const SIZE: (u16, u16) = (490, 300);
/// The points along a curve.
const STEPS: u32 = 200;
/// How far the axis of indexes runs past the start of range C.
const PAST_RANGE_C: f64 = 3.0;

impl Advice {
    pub fn html(&self) -> String {
        let mut page = Page::new("hmhybrid advise");
        for sentence in self.summary() {
            page.paragraph(&sentence);
        }
        page.table(&self.rate_grid()).plots([self.cost_plot()]);
        page.paragraph(&self.notes().join(" "));
        page.table(&self.statement_grid());
        if !self.tables.is_empty() {
            page.table(&self.table_grid());
        }
        page.heading("measurements").paragraph(
            "The figures are numbered as in Koyanagi and Ozawa, Classifying Suitability of \
             Applications for the Hybrid Architecture. Dots are measured, and lines through \
             them are fitted.",
        );
        page.plots([self.batch_plot(), self.maintenance_plot(), self.read_plot()]);
        page.heading("ranges").paragraph(
            "Each curve is what one cost alone would allow. In range A it lies above T_max, in B \
             between T_min and T_max, and in C below T_min. P is the number of reads for each update.",
        );
        let mut plots = vec![
            self.index_ranges(),
            self.hit_ranges("Fig. 12", 1.0),
            self.hit_ranges("Fig. 13", 4.0),
        ];
        let reads = self.workload.reads;
        if self.workload.updates > 0.0 && reads != 1.0 && reads != 4.0 {
            plots.push(self.hit_ranges("This workload", reads));
        }
        page.plots(plots).html()
    }

    fn cost_plot(&self) -> Svg {
        let costs = || self.costs.iter().filter(|cost| cost.seconds > 0.0);
        let title = match self.workload.updates > 0.0 {
            true => "microseconds for an update with its reads",
            false => "microseconds for a read",
        };
        let micros = costs().map(|cost| cost.seconds * 1e6);
        StackedChart::new(title, costs().map(|cost| cost.of.name()))
            .bar("hmhybrid", micros, brief(1e6 / self.predicted_rate))
            .svg()
    }

    fn batch_plot(&self) -> Svg {
        let measured = &self.measured;
        let title = "Fig. 6: throughput by batch size";
        chart(
            title,
            Axis::log("rows in a batch"),
            Axis::linear("updates a second"),
        )
        .series("", measured.batches.clone())
        .dots("", measured.batches.clone())
        .horizontal(
            measured.t_max(),
            format!("T_max {}", grouped(measured.t_max())),
        )
        .horizontal(
            measured.direct_updates,
            format!("T_min, with no reads, {}", grouped(measured.direct_updates)),
        )
        .svg()
    }

    fn maintenance_plot(&self) -> Svg {
        let (measured, points) = (&self.measured, &self.measured.maintenance);
        let most = points.last().map_or(0.0, |point| point.0);
        let base = points.first().map_or(0.0, |point| 1.0 / point.1);
        let fitted = shares()
            .map(|share| share * most)
            .map(|n| (n, 1.0 / (base + 1.0 / measured.m(n))));
        let title = format!(
            "Fig. 8: maintenance, at {} microseconds an index",
            brief(measured.index_seconds() * 1e6)
        );
        chart(
            &title,
            Axis::linear("indexes that an update touches"),
            Axis::linear("updates a second"),
        )
        .series("", fitted)
        .dots("", points.clone())
        .svg()
    }

    fn read_plot(&self) -> Svg {
        let measured = &self.measured;
        let title = format!(
            "Fig. 10: reads, at {} microseconds a miss",
            brief(measured.miss_seconds() * 1e6)
        );
        chart(
            &title,
            Axis::linear("hit ratio, %"),
            Axis::linear("reads a second"),
        )
        .series(
            "",
            shares().map(|ratio| (ratio * 100.0, measured.g(ratio, 0.0, 1.0))),
        )
        .dots(
            "",
            measured
                .reads
                .iter()
                .map(|&(ratio, rate)| (ratio * 100.0, rate)),
        )
        .svg()
    }

    fn index_ranges(&self) -> Svg {
        let (measured, workload) = (&self.measured, &self.workload);
        let bound = |indexes: f64| measured.m(indexes) * workload.cpu_share;
        let (t_min, t_max) = (measured.t_min(1.0, workload.reads), measured.t_max());
        let (to_b, to_c) = (bound(1.0) / t_max, bound(1.0) / t_min);
        let ours = workload.indexes_touched;
        let ends = [
            ours.clamp(0.1, 1.0),
            (to_c * PAST_RANGE_C).max(ours).max(10.0),
        ];
        let title = "Fig. 11: ranges by the number of indexes";
        let mut chart = ranges(
            title,
            Axis::log("indexes that an update touches").including(0.1),
            t_min,
            t_max,
        )
        .series("", ends.map(|indexes| (indexes, bound(indexes))))
        .point(ours, bound(ours), "this workload");
        if to_b < to_c {
            chart = chart.vertical(to_b, format!("A | B at {}", brief(to_b)));
        }
        let before = if to_b < to_c { "B" } else { "A" };
        chart
            .vertical(to_c, format!("{before} | C at {}", brief(to_c)))
            .svg()
    }

    fn hit_ranges(&self, figure: &str, reads: f64) -> Svg {
        let (t_min, t_max) = (self.measured.t_min(1.0, reads), self.measured.t_max());
        let curve = || shares().map(|ratio| (ratio * 100.0, self.measured.g(ratio, 1.0, reads)));
        let range = |rate: f64| match rate {
            rate if rate <= t_min => "C",
            rate if rate < t_max => "B",
            _ => "A",
        };
        let pairs = curve().zip(curve().skip(1));
        let borders: Vec<_> = pairs.filter(|(a, b)| range(a.1) != range(b.1)).collect();
        let mut title = format!("{figure}: ranges by the hit ratio, P = {reads:.1}");
        if let (Some((_, rate)), []) = (curve().next(), &borders[..]) {
            title += &format!("; all in {}", range(rate));
        }
        let mut chart =
            ranges(&title, Axis::linear("hit ratio, %"), t_min, t_max).series("", curve());
        for ((_, before), (at, after)) in borders {
            chart = chart.vertical(
                at,
                format!("{} | {} at {at:.0}%", range(before), range(after)),
            );
        }
        if self.workload.updates > 0.0 && reads == self.workload.reads {
            chart = chart.point(self.hit_ratio * 100.0, self.read_bound, "this workload");
        }
        chart.svg()
    }
}

/// From 0 to 1.
fn shares() -> impl Iterator<Item = f64> {
    (0..=STEPS).map(|step| f64::from(step) / f64::from(STEPS))
}

fn chart(title: &str, across: Axis, up: Axis) -> LineChart {
    LineChart::new(title, across, up).size(SIZE.0, SIZE.1)
}

fn ranges(title: &str, across: Axis, t_min: f64, t_max: f64) -> LineChart {
    chart(title, across, Axis::log("updates a second"))
        .horizontal(t_max, "T_max")
        .horizontal(t_min, "T_min")
}
