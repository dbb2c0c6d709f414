//! A page that needs no other file.

use crate::svg::{Svg, escape};

const STYLE: &str = "
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2933; background: #f5f7fa;
       max-width: 1000px; margin: 2rem auto; padding: 0 1rem }
h2 { font-size: 1.15rem; margin: 2.2rem 0 .6rem }
.table { overflow-x: auto; margin-bottom: 12px }
table { border-collapse: collapse; background: #fff; width: 100% }
th, td { padding: .3rem .7rem; border-bottom: 1px solid #d9dee3; text-align: right;
         font-variant-numeric: tabular-nums; white-space: nowrap; vertical-align: top }
.words { text-align: left; white-space: normal }
.plots { display: flex; flex-wrap: wrap; gap: 12px; align-items: flex-start; margin-bottom: 12px }
svg { max-width: 100%; height: auto }
pre { white-space: pre-wrap; color: #a61b1b }
";

/// A table, for a terminal or a page.
#[derive(Clone, Debug)]
pub struct Table {
    /// On a page it becomes a heading, unless it is empty.
    pub title: String,
    pub headings: Vec<String>,
    /// This many columns hold words, and the rest numbers.
    pub word_columns: usize,
    pub rows: Vec<Vec<String>>,
}

impl Table {
    /// `headings` are separated by `|`.
    pub fn new(title: &str, headings: &str, word_columns: usize, rows: Vec<Vec<String>>) -> Table {
        Table {
            title: title.into(),
            headings: headings.split('|').map(String::from).collect(),
            word_columns,
            rows,
        }
    }
}

pub struct Page {
    title: String,
    body: String,
}

impl Page {
    pub fn new(title: &str) -> Page {
        Page {
            title: escape(title),
            body: String::new(),
        }
    }

    pub fn heading(&mut self, text: &str) -> &mut Page {
        self.element("h2", text)
    }

    pub fn paragraph(&mut self, text: &str) -> &mut Page {
        self.element("p", text)
    }

    /// In red, with its line breaks kept.
    pub fn failure(&mut self, text: &str) -> &mut Page {
        self.element("pre", text)
    }

    pub fn table(&mut self, table: &Table) -> &mut Page {
        let row = |tag: &str, cells: &[String]| {
            let cell = |(at, cell): (usize, &String)| {
                let words = at < table.word_columns;
                let class = if words { " class=\"words\"" } else { "" };
                format!("<{tag}{class}>{}</{tag}>", escape(cell))
            };
            let cells: String = cells.iter().enumerate().map(cell).collect();
            format!("<tr>{cells}</tr>\n")
        };
        if !table.title.is_empty() {
            self.heading(&table.title);
        }
        let headings = row("th", &table.headings);
        let rows: String = table.rows.iter().map(|cells| row("td", cells)).collect();
        self.body += &format!("<div class=\"table\"><table>\n{headings}{rows}</table></div>\n");
        self
    }

    /// Side by side, as far as they fit.
    pub fn plots(&mut self, plots: impl IntoIterator<Item = Svg>) -> &mut Page {
        let plots: String = plots.into_iter().map(|plot| plot.to_string()).collect();
        self.body += &format!("<div class=\"plots\">\n{plots}</div>\n");
        self
    }

    pub fn html(&self) -> String {
        let Page { title, body } = self;
        format!(
            "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <title>{title}</title>\n<style>{STYLE}</style>\n<h1>{title}</h1>\n{body}</html>\n"
        )
    }

    fn element(&mut self, tag: &str, text: &str) -> &mut Page {
        self.body += &format!("<{tag}>{}</{tag}>\n", escape(text));
        self
    }
}
