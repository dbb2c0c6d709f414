use hmhybrid_report::{Axis, Bar, BarChart, COLOURS, LineChart, Page, StackedChart, Svg, Table};

fn charts(words: &str, a: f64, b: f64) -> [Svg; 3] {
    let bar = |value| Bar {
        label: words.into(),
        value,
        shown: words.into(),
        colour: COLOURS[0],
    };
    [
        BarChart::new(words, [a, b].map(bar)).mark(b, words).svg(),
        StackedChart::new(words, [words; 2])
            .bar(words, [a, b], words)
            .svg(),
        LineChart::new(words, Axis::log(words), Axis::linear(words))
            .series(words, [(a, b), (b, a)])
            .point(a, b, words)
            .vertical(a, words)
            .horizontal(b, words)
            .svg(),
    ]
}

#[test]
fn text_stays_text_everywhere() {
    let markup = "<b a=\"1\">&\u{0}";
    let page = |words: &str| {
        let mut page = Page::new(words);
        page.heading(words).paragraph(words).failure(words);
        page.table(&Table::new(words, words, 1, vec![vec![words.into()]]));
        page.plots(charts(words, 1.0, 2.0)).html()
    };
    let places = page("plain").matches("plain").count();
    let page = page(markup);
    let escaped = "&lt;b a=&quot;1&quot;&gt;&amp;\u{fffd}";
    assert_eq!((places, page.matches(escaped).count()), (29, 29));
    assert!(!page.contains("<b "));
}

#[test]
fn no_number_spoils_a_chart() {
    let odd = [
        0.0,
        -1.0,
        1e-320,
        3.0,
        1e99,
        f64::MAX,
        f64::INFINITY,
        f64::NAN,
    ];
    for (a, b) in odd.into_iter().flat_map(|a| odd.map(|b| (a, b))) {
        for svg in charts("words", a, b).map(|svg| svg.to_string()) {
            assert!(
                !svg.contains("NaN") && !svg.contains("inf"),
                "{a} {b}: {svg}"
            );
        }
    }
}

#[test]
fn stacked_parts_follow_one_another_in_proportion() {
    let chart = StackedChart::new("", ["a", "b"]).bar("", [1.0, 3.0], "");
    let svg = chart.svg().to_string();
    assert!(svg.contains(r#"<rect x="20" y="40" width="94.0""#), "{svg}");
    assert!(
        svg.contains(r#"<rect x="114" y="40" width="282.0""#),
        "{svg}"
    );
}

#[test]
fn a_log_axis_gives_each_power_the_same_room() {
    let chart = LineChart::new("", Axis::log(""), Axis::linear(""));
    let chart = chart.series("", [(0.0, 5.0), (1.0, 0.0), (10.0, 0.0), (100.0, 1.0)]);
    let svg = chart.svg().to_string();
    assert!(
        svg.contains("\"56.0,202.0 256.0,202.0 456.0,40.0 \""),
        "{svg}"
    );
}
