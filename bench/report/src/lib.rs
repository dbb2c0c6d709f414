//! Self-contained HTML reports with plots.
//!
//! All text is escaped on its way in, and no number makes a chart fail: a point that an axis
//! cannot place is left out.
//!
//! ```
//! use hmhybrid_report::{Axis, LineChart, Page};
//!
//! let chart = LineChart::new("hits", Axis::log("entries"), Axis::linear("percent"))
//!     .series("LRU", [(10.0, 12.0), (100.0, 48.0), (1000.0, 91.0)])
//!     .point(100.0, 48.0, "knee");
//! let mut page = Page::new("Replay");
//! page.heading("Hit ratio").plots([chart.svg()]);
//! assert!(page.html().contains("knee"));
//! ```

mod axis;
mod bars;
mod lines;
mod number;
mod page;
mod svg;

pub use self::axis::Axis;
pub use self::bars::{Bar, BarChart, StackedChart};
pub use self::lines::LineChart;
pub use self::number::{brief, bytes, grouped};
pub use self::page::{Page, Table};
pub use self::svg::{COLOURS, Svg};
