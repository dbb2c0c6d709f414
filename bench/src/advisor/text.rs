//! The advice in sentences and tables, for a terminal or a page.

use hmhybrid_report::{Table, brief, bytes, grouped};
use hmhybrid_server::survey::TableSurvey;

use super::model::{Advice, Bottleneck, Routed, Verdict};

impl Advice {
    /// The verdict, the prediction and the bottleneck.
    pub fn summary(&self) -> [String; 3] {
        let meaning = match self.verdict {
            Verdict::Unnecessary => "PostgreSQL alone reaches the required rate",
            Verdict::A => "hmhybrid pays, and neither indexes nor reads hold it below T_max",
            Verdict::B => "hmhybrid pays, but indexes, reads or forwarding hold it below T_max",
            Verdict::C => "hmhybrid does not pay",
            Verdict::BeyondReach => {
                "the required rate is above T_max, the most that hmhybrid can do"
            }
        };
        let remedy = match self.bottleneck {
            Bottleneck::Reads => {
                "answering reads. More callers or larger batches make each cheaper"
            }
            Bottleneck::Commits => {
                "waiting for the journal. More callers or larger batches share each wait"
            }
            Bottleneck::Flush => {
                "writing rows to PostgreSQL. Fewer indexes there make each cheaper"
            }
            Bottleneck::Maintenance => {
                "keeping indexes current. Search by fewer of the columns that change"
            }
            Bottleneck::Misses => "fetching evicted rows. Allow more memory",
            Bottleneck::Forwarding => "statements that memory cannot run. See their reasons",
            Bottleneck::Cpu => "waiting for the processor. Leave the server a larger share",
            Bottleneck::Memory => "the indexes alone need more than the limit. Raise it",
        };
        let reach = if self.meets_rate {
            "meets"
        } else {
            "falls short of"
        };
        let [predicted, required, alone] =
            [self.predicted_rate, self.workload.required_rate, self.t_min].map(grouped);
        [
            format!("Verdict: {}: {meaning}.", self.verdict.name()),
            format!(
                "Predicted: {predicted} {}/s, which {reach} the required {required}. \
                 PostgreSQL alone: {alone}.",
                self.unit
            ),
            format!("Bottleneck: {}: {remedy}.", self.bottleneck.name()),
        ]
    }

    pub fn grids(&self) -> Vec<Table> {
        let grids = [
            self.statement_grid(),
            self.table_grid(),
            self.rate_grid(),
            self.cost_grid(),
        ];
        grids
            .into_iter()
            .filter(|grid| !grid.rows.is_empty())
            .collect()
    }

    pub(super) fn rate_grid(&self) -> Table {
        let (workload, range) = (&self.workload, self.range.name());
        let (touched, share) = (brief(workload.indexes_touched), workload.cpu_share);
        let maintenance = format!(
            "maintenance alone: N = {touched} of {}, CPU share {share}",
            workload.indexes
        );
        let reading = format!(
            "reading alone: R = {:.1}%, P = {}",
            self.hit_ratio * 100.0,
            brief(workload.reads)
        );
        let pace = format!("{} callers, batch {}", workload.callers, workload.batch);
        let most = match workload.updates > 0.0 {
            true => "set-based updates, at their best batch size",
            false => "reads that all hit, in batches",
        };
        let rates = [
            ("T_R", "required".into(), workload.required_rate),
            ("T_min", format!("PostgreSQL alone: {pace}"), self.t_min),
            ("T_max", most.into(), self.t_max),
            ("M(N)", maintenance, self.maintenance_bound),
            ("G(R)/P", reading, self.read_bound),
            (
                "predicted",
                format!("in range {range}: {pace}"),
                self.predicted_rate,
            ),
        ];
        let cells = |(name, meaning, rate): (&str, String, f64)| {
            let rate = if rate.is_finite() {
                grouped(rate)
            } else {
                "no bound".into()
            };
            vec![name.into(), meaning, rate]
        };
        let headings = format!("rate|meaning|{}/s", self.unit);
        Table::new("rates", &headings, 2, rates.map(cells).into())
    }

    fn cost_grid(&self) -> Table {
        let rows = self
            .costs
            .iter()
            .filter(|cost| cost.seconds > 0.0)
            .map(|cost| {
                let percent = format!("{:.0}%", cost.seconds * self.predicted_rate * 100.0);
                vec![cost.of.name().into(), brief(cost.seconds * 1e6), percent]
            });
        Table::new(
            "where the time goes",
            "cost|microseconds|share",
            1,
            rows.collect(),
        )
    }

    pub(super) fn statement_grid(&self) -> Table {
        let cells = |Routed { route, statement }: &Routed| {
            let behind = statement.writes && statement.reason.is_none();
            vec![
                statement.name.clone(),
                if statement.writes { "write" } else { "read" }.into(),
                route.to_string(),
                statement.reason.clone().unwrap_or_default(),
                if behind {
                    statement.indexes_touched.to_string()
                } else {
                    String::new()
                },
            ]
        };
        let rows = self.statements.iter().map(cells).collect();
        Table::new(
            "statements",
            "name|kind|route|reason|indexes touched",
            4,
            rows,
        )
    }

    pub(super) fn table_grid(&self) -> Table {
        let cells = |table: &TableSurvey| {
            vec![
                table.name.clone(),
                if table.owned { "owned" } else { "followed" }.into(),
                grouped(table.rows as f64),
                bytes(table.row_bytes as f64),
                table.indexes.to_string(),
                bytes(table.index_bytes as f64),
            ]
        };
        let rows = self.tables.iter().map(cells).collect();
        Table::new(
            "tables, as estimated",
            "name|mode|rows|their size|indexes|their size",
            2,
            rows,
        )
    }

    /// The conditions of the prediction, a sentence each.
    pub fn notes(&self) -> Vec<String> {
        let (workload, measured) = (&self.workload, &self.measured);
        let [indexes, rows] = [workload.index_bytes, workload.row_bytes].map(|n| bytes(n as f64));
        let limit = workload
            .memory_bytes
            .map_or("With no memory limit".into(), |limit| {
                format!("In {}", bytes(limit as f64))
            });
        let mut notes = vec![
            format!(
                "Indexes take about {indexes} and rows {rows}. {limit}, {:.0}% of the rows have room.",
                workload.rows_fit * 100.0
            ),
            format!(
                "Measured by key on a stand-in table of {} rows, with {} durability. \
                 Statements that visit many rows cost more.",
                grouped(workload.stand_in.rows as f64),
                measured.durability
            ),
        ];
        if measured.debug_build {
            notes.push("This is a debug build, so the figures mean nothing.".into());
        }
        notes
    }
}
