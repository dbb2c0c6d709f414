//! A replay or a study as tables, and a study as a page with plots.

use hmhybrid_report::{Axis, Bar, BarChart, COLOURS, LineChart, Page, Svg, Table, grouped};

use crate::curve::Curve;
use crate::limits::MAX_PLOTTED_TABLES;
use crate::replay::{Partition, Replay, Score, percent};
use crate::sampling::SMALLEST_PART;
use crate::study::{Study, TableStudy};

impl Replay {
    pub fn summary(&self) -> Vec<String> {
        let Score {
            policy,
            hit_percent,
            ..
        } = self.score;
        let (references, entries) = (whole(self.references), whole(self.entries));
        let mut lines = vec![format!(
            "With {entries} entries, {policy} hits {hit_percent:.2}% of {references} references to rows."
        )];
        if self.inserts > 0 {
            lines.push(format!(
                "Inserts, of which there are {}, count as neither hits nor misses.",
                whole(self.inserts)
            ));
        }
        if let Some(comparison) = &self.comparison {
            let saved = comparison.fewer_misses_percent;
            let way = if saved < 0.0 { "more" } else { "fewer" };
            lines.push(format!(
                "The policy has {:.1}% {way} misses than one LRU.",
                saved.abs()
            ));
        }
        lines.extend(self.warnings.iter().cloned());
        lines
    }

    pub fn grids(&self) -> Vec<Table> {
        let mut grids = Vec::new();
        if let Some(comparison) = &self.comparison {
            let row = |score: &Score| {
                let saved = score.fewer_misses_percent(&comparison.one_lru);
                let hits = format!("{:.2}", score.hit_percent);
                vec![
                    score.policy.into(),
                    hits,
                    whole(score.misses),
                    tenths(saved),
                ]
            };
            let headings = "policy|hit %|misses|% fewer than one LRU";
            grids.push(Table::new(
                "Policies",
                headings,
                1,
                self.scores().map(row).collect(),
            ));
        }
        let row = |table: &Partition| {
            let hits = percent(table.references - table.misses, table.references);
            let (entries, period) = (whole(table.entries), whole(table.correlated_period));
            vec![
                table.table.clone(),
                whole(table.references),
                tenths(hits),
                entries,
                period,
            ]
        };
        let title = format!("Partitions under {}, at the end", self.score.policy);
        let headings = "table|references|hit %|entries|correlated period";
        grids.push(Table::new(
            &title,
            headings,
            1,
            self.tables.iter().map(row).collect(),
        ));
        grids
    }

    fn scores(&self) -> impl Iterator<Item = &Score> {
        // With one table, one LRU is the policy `lru`.
        let is_partitioned = self.tables.len() > 1;
        self.comparison.iter().flat_map(move |comparison| {
            let one_lru = is_partitioned.then_some(&comparison.one_lru);
            one_lru
                .into_iter()
                .chain(&comparison.policies)
                .chain([&comparison.optimum])
        })
    }
}

impl Study {
    pub fn summary(&self) -> Vec<String> {
        let counted = |count: u64, noun: &str| {
            format!(
                "{} {noun}{}",
                whole(count),
                if count == 1 { "" } else { "s" }
            )
        };
        let mut lines = vec![format!(
            "{} by {} to {} of {}.",
            counted(self.references, "reference"),
            counted(self.clients as u64, "client"),
            counted(self.tables.len() as u64, "table"),
            counted(self.rows, "row"),
        )];
        lines.extend(self.replay.summary());
        lines.push(format!(
            "Sampled curves are within {:.2} points of exact ones, from {} to {} entries.",
            self.sampling_error_points,
            whole(self.entries.div_ceil(SMALLEST_PART)),
            whole(self.entries),
        ));
        lines
    }

    pub fn grids(&self) -> Vec<Table> {
        let mut grids = vec![
            self.overall(),
            self.locality(),
            self.popularity(),
            self.shares(),
        ];
        grids.extend(self.replay.grids());
        grids
    }

    pub fn html(&self, name: &str) -> String {
        let mut page = Page::new(&format!("Reference behaviour of {name}"));
        page.paragraph(&self.summary().join(" "));
        page.table(&self.overall()).paragraph(
            "A reference at stack depth d is a hit in an LRU buffer of d entries. Immediate \
             re-references are left out, and a key's first reference has infinite depth. \
             The knee is where a curve is furthest above its chord.",
        );
        let (many, one) = (&self.all_clients, &self.one_client);
        let clients = [("all clients", &many.all), ("one client", &one.all)];
        let kinds = [("data", &many.data), ("index", &many.index)];
        page.plots([
            depth_plot("One client and many", &clients[..self.clients.min(2)]),
            depth_plot("Data and indexes", &kinds),
        ]);

        let tables = &self.tables[..self.tables.len().min(MAX_PLOTTED_TABLES)];
        page.table(&self.locality()).paragraph(
            "Locality is graded by the hits of a table's rows with an even share of the buffer: \
             excellent from 80%, good from 50%.",
        );
        page.plots(tables.iter().map(|table| {
            let mut curves = vec![("data", &table.data), ("index", &table.index)];
            curves
                .extend((self.clients > 1).then_some(("data, one client", &table.one_client_data)));
            depth_plot(&table.table, &curves)
        }));
        page.table(&self.popularity());
        page.plots(tables.chunks(5).map(skew_plot));
        page.table(&self.shares()).paragraph(
            "Suggested partitions save the most LRU misses by the exact curves. The server divides \
             memory in the same way, from the sampled curves below.",
        );
        page.plots(tables.iter().map(|table| self.sampling_plot(table)));

        let bar = |score: &Score| Bar {
            label: score.policy.into(),
            value: score.misses as f64,
            shown: whole(score.misses),
            colour: COLOURS[usize::from(score.policy != self.replay.score.policy)],
        };
        let mut misses = Some(BarChart::new("Misses", self.replay.scores().map(bar)).svg());
        for grid in self.replay.grids() {
            page.table(&grid).plots(misses.take());
        }
        page.html()
    }

    fn overall(&self) -> Table {
        let mut rows = Vec::new();
        let groups = [("all", &self.all_clients), ("busiest", &self.one_client)];
        for (clients, curves) in &groups[..self.clients.min(2)] {
            let kinds = [
                ("both", &curves.all),
                ("data", &curves.data),
                ("index", &curves.index),
            ];
            let kinds = if curves.index.references == 0 {
                &kinds[1..2]
            } else {
                &kinds
            };
            rows.extend(kinds.iter().map(|(kind, curve)| {
                vec![
                    (*clients).into(),
                    (*kind).into(),
                    whole(curve.all_references()),
                    tenths(percent(curve.immediate_references, curve.all_references())),
                    tenths(percent(curve.distinct_keys, curve.references)),
                    knee(curve),
                    tenths(curve.hit_percent(self.entries)),
                ]
            }));
        }
        let headings = "clients|objects|references|immediate %|infinite %|knee|LRU hit %";
        Table::new("Stack depth", headings, 2, rows)
    }

    fn locality(&self) -> Table {
        let headings = "table|locality|hit %|infinite %|knee|one client's knee|index infinite %";
        self.by_table("Locality by table", headings, 2, |table| {
            let infinite = |curve: &Curve| match curve.references {
                0 => "-".into(),
                references => tenths(percent(curve.distinct_keys, references)),
            };
            vec![
                table.locality.into(),
                tenths(table.hit_percent),
                infinite(&table.data),
                knee(&table.data),
                knee(&table.one_client_data),
                infinite(&table.index),
            ]
        })
    }

    fn popularity(&self) -> Table {
        let headings = "table|rows|rows used|% of rows for 80% of use|exclusive %|modified %";
        self.by_table("Skew and writes", headings, 1, |table| {
            vec![
                whole(table.rows),
                whole(table.data.distinct_keys),
                tenths(table.hot_rows_percent),
                tenths(table.exclusive_percent),
                tenths(table.modified_percent),
            ]
        })
    }

    fn shares(&self) -> Table {
        let headings = "table|entries|share of memory|largest sampling error|mean, in points";
        self.by_table("Suggested partitions", headings, 1, |table| {
            vec![
                whole(table.suggested_entries),
                format!("{:.1}%", 100.0 * table.suggested_share),
                format!("{:.2}", table.sampling.error_points),
                format!("{:.2}", table.sampling.mean_error_points),
            ]
        })
    }

    fn by_table(
        &self,
        title: &str,
        headings: &str,
        word_columns: usize,
        cells: impl Fn(&TableStudy) -> Vec<String>,
    ) -> Table {
        let row = |table: &TableStudy| [vec![table.table.clone()], cells(table)].concat();
        Table::new(
            title,
            headings,
            word_columns,
            self.tables.iter().map(row).collect(),
        )
    }

    fn sampling_plot(&self, table: &TableStudy) -> Svg {
        let within = |points: &[(u64, f64)]| {
            let mut points: Vec<_> = points.iter().filter(|p| p.0 <= self.entries).collect();
            let end = points.last().map(|last| (self.entries, last.1));
            points.extend(&end);
            points.iter().map(|p| (p.0 as f64, p.1)).collect::<Vec<_>>()
        };
        let up = Axis::linear("misses, %").including(100.0);
        LineChart::new(&table.table, Axis::linear("entries"), up)
            .series("exact", within(&table.sampling.exact))
            .dashed("sampled", within(&table.sampling.sampled))
            .vertical(table.suggested_entries as f64, "suggested")
            .svg()
    }
}

fn depth_plot(title: &str, curves: &[(&str, &Curve)]) -> Svg {
    let up = Axis::linear("references, %").including(100.0);
    let mut chart = LineChart::new(title, Axis::log("stack depth"), up);
    for (name, curve) in curves.iter().filter(|(_, curve)| curve.references > 0) {
        let end = curve
            .distinct_keys
            .max(curve.points.last().map_or(1, |last| last.0));
        let points = [(1, 0.0)].into_iter().chain(curve.points.iter().copied());
        let points = points.chain([(end, curve.hit_percent(end))]);
        chart = chart.series(*name, points.map(|(depth, hits)| (depth as f64, hits)));
    }
    // One mark stays legible. The tables have the other knees.
    if let Some((_, curve)) = curves.first()
        && let Some(depth) = curve.knee
    {
        chart = chart.point(depth as f64, curve.hit_percent(depth), "knee");
    }
    chart.svg()
}

fn skew_plot(tables: &[TableStudy]) -> Svg {
    let axes = (
        Axis::linear("rows, hottest first, %"),
        Axis::linear("references, %"),
    );
    let chart = LineChart::new("Skew", axes.0, axes.1).horizontal(80.0, "");
    let add = |chart: LineChart, table: &TableStudy| chart.series(&table.table, table.skew.clone());
    tables.iter().fold(chart, add).svg()
}

fn knee(curve: &Curve) -> String {
    curve.knee.map_or("-".into(), whole)
}

fn whole(number: u64) -> String {
    grouped(number as f64)
}

fn tenths(number: f64) -> String {
    format!("{number:.1}")
}
