//! A simulation's results for people: in a terminal, as a page or as a plot.

use std::io;

use hmhybrid_report::{Bar, BarChart, COLOURS, Page, StackedChart, Svg, Table, brief, grouped};
use hmhybrid_scheduler::simulate::{Outcome, Trial};

use super::study::Study;
use crate::output::{Output, count};
use crate::table::{self, Align};

const PARTS: [&str; 3] = ["transfers", "switches", "seeks"];
const PAPER: &str =
    "\"Paper\" is Table 6 of Sarawagi's \"Query Processing in Tertiary Memory Databases\".";

pub struct Report {
    title: String,
    summary: Vec<String>,
    table: Table,
    plot: Svg,
    second_plot: Svg,
}

impl Report {
    pub fn of_one(study: &Study) -> Report {
        let (settings, mean) = (study.experiment.settings(), &study.mean);
        let (least, most) = study.spread_percent();
        let strategies = strategies(mean);
        let mut summary = vec![
            format!(
                "The scheduler saves {:.1}% of the I/O time of {} ({:.2}x); \
                 by seed, {least:.1}% to {most:.1}%.",
                mean.improvement_percent(),
                strategies[0].0,
                mean.ratio(),
            ),
            format!(
                "Users: {}. Queries: {}. Cache: {}. Fragments: up to {}. Mean of {}.",
                settings.users,
                settings.queries,
                size(settings.cache_bytes as f64),
                size(settings.fragment_bytes as f64),
                count(study.trials.len() as u64, "seed"),
            ),
        ];
        if mean.on_demand.is_some() {
            let ratio = mean.fcfs.cost.seconds() / mean.scheduler.cost.seconds();
            let line = format!("Against FCFS + LRU on whole queries, the gain is {ratio:.2}x.");
            summary.insert(1, line);
        }
        summary.extend(study.experiment.published().map(|row| {
            format!(
                "The paper saves {}%, and its baseline's split is {}.",
                row.improvement_percent,
                split(row.split_percent),
            )
        }));

        let (unit_seconds, unit) = time_unit(mean.baseline().cost.seconds());
        let title = format!("I/O time, {}", name(study));
        let mut times = StackedChart::new(title, PARTS);
        for (name, Outcome { cost, .. }) in &strategies {
            let parts = [
                cost.transfer_seconds,
                cost.switch_seconds,
                cost.seek_seconds,
            ];
            let shown = format!("{} {unit}", brief(cost.seconds() / unit_seconds));
            times = times.bar(*name, parts, shown);
        }
        let switches = strategies.iter().map(|(name, outcome)| Bar {
            label: (*name).into(),
            value: outcome.switches,
            shown: grouped(outcome.switches),
            colour: COLOURS[1],
        });
        Report {
            title: format!("Archive simulation: {}", name(study)),
            summary,
            plot: times.svg(),
            second_plot: BarChart::new("Platter switches", switches).svg(),
            table: measures(&strategies),
        }
    }

    pub fn of_many(studies: &[Study]) -> Report {
        let mut rows = Vec::new();
        let mut savings = Vec::new();
        let mut splits = StackedChart::new("The baseline's I/O time", PARTS);
        for study in studies {
            let (mean, published) = (&study.mean, study.experiment.published());
            let (least, most) = study.spread_percent();
            rows.push(vec![
                name(study),
                split(mean.fcfs.split_percent()),
                published.map_or("".into(), |row| split(row.split_percent)),
                format!("{:.1}", mean.improvement_percent()),
                format!("{least:.0} to {most:.0}"),
                published.map_or("".into(), |row| row.improvement_percent.to_string()),
            ]);
            let ours = (
                name(study),
                mean.improvement_percent(),
                mean.fcfs.split_percent(),
            );
            let papers =
                published.map(|p| ("paper".into(), p.improvement_percent, p.split_percent));
            for ((label, saved, parts), colour) in [ours].into_iter().chain(papers).zip(COLOURS) {
                splits = splits.bar(&label, parts, split(parts));
                savings.push(Bar {
                    label,
                    value: saved,
                    shown: format!("{saved:.0}%"),
                    colour,
                });
            }
        }
        let seeds = studies.first().map_or(0, |study| study.trials.len());
        let headings = "run|baseline's split|paper's split|saved %|by seed|paper's %";
        Report {
            title: "Archive simulation".into(),
            summary: vec![
                format!(
                    "I/O time saved over FCFS + LRU, as the mean of {}.",
                    count(seeds as u64, "seed")
                ),
                "A split is the percentages of I/O time in transfers, switches and seeks.".into(),
                PAPER.into(),
            ],
            table: Table::new("", headings, 1, rows),
            plot: BarChart::new("I/O time saved", savings).svg(),
            second_plot: splits.svg(),
        }
    }

    pub fn print(&self, out: &mut Output) -> io::Result<()> {
        let mut lines = [&self.title].into_iter().chain(&self.summary);
        lines.try_for_each(|line| out.line(line))?;
        out.line("")?;
        let align = |at| if at == 0 { Align::Left } else { Align::Right };
        let headings = self.table.headings.iter().enumerate();
        let mut table = table::Table::new(headings.map(|(at, name)| (name.as_str(), align(at))));
        for row in &self.table.rows {
            table.row(row, out)?;
        }
        table.finish(out)
    }

    pub fn html(&self) -> String {
        let mut page = Page::new(&self.title);
        for line in &self.summary {
            page.paragraph(line);
        }
        page.plots([self.plot.clone(), self.second_plot.clone()]);
        page.table(&self.table).html()
    }

    pub fn svg(&self) -> String {
        self.plot.to_string()
    }
}

/// The baseline first.
fn strategies(trial: &Trial) -> Vec<(&'static str, Outcome)> {
    let on_demand = trial.on_demand.map(|outcome| ("blocks on demand", outcome));
    let always = [("FCFS + LRU", trial.fcfs), ("scheduler", trial.scheduler)];
    on_demand.into_iter().chain(always).collect()
}

fn measures(strategies: &[(&str, Outcome)]) -> Table {
    let row = |label: &str, cell: &dyn Fn(&Outcome) -> String| {
        let cells = strategies.iter().map(|(_, outcome)| cell(outcome));
        [label.to_owned()].into_iter().chain(cells).collect()
    };
    // One unit along a row, so that its figures compare at a glance.
    let times = |label: &str, seconds: fn(&Outcome) -> f64| {
        let (unit_seconds, unit) = time_unit(seconds(&strategies[0].1));
        row(label, &|o| {
            format!("{} {unit}", brief(seconds(o) / unit_seconds))
        })
    };
    let rows = vec![
        row("switches", &|o| grouped(o.switches)),
        row("seeks", &|o| grouped(o.seeks)),
        row("transfers", &|o| grouped(o.transfers)),
        row("transferred", &|o| size(o.transferred_bytes)),
        times("I/O time, all drives", |o| o.cost.seconds()),
        row("% transfer / switch / seek", &|o| split(o.split_percent())),
        times("elapsed", |o| o.elapsed_seconds),
        times("mean response", |o| o.mean_response_seconds),
        times("longest response", |o| o.longest_response_seconds),
    ];
    let names: Vec<_> = strategies.iter().map(|(name, _)| *name).collect();
    Table::new("", &format!("measure|{}", names.join("|")), 1, rows)
}

fn name(study: &Study) -> String {
    let experiment = &study.experiment;
    format!(
        "{}, {}",
        experiment.device().name,
        experiment.settings().dataset.name()
    )
}

fn split(percents: [f64; 3]) -> String {
    percents.map(|percent| format!("{percent:.1}")).join(" / ")
}

fn time_unit(seconds: f64) -> (f64, &'static str) {
    let mut units = [(3600.0, "h"), (60.0, "min")].into_iter();
    units
        .find(|(unit, _)| seconds >= 2.0 * unit)
        .unwrap_or((1.0, "s"))
}

/// In decimal units, which devices and the paper use.
fn size(bytes: f64) -> String {
    let mut units = [(1e12, "TB"), (1e9, "GB"), (1e6, "MB")].into_iter();
    let (unit_bytes, unit) = units
        .find(|(unit, _)| bytes >= *unit)
        .unwrap_or((1e3, "kB"));
    format!("{} {unit}", brief(bytes / unit_bytes))
}
