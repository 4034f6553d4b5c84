//! Draws the rows that compare proxies as groups of bars, in SVG.

use crate::report::number;
use crate::row::{KEYFENCE, Row, Series};
use crate::stage::Via;

pub const FILE: &str = "performance.svg";

const WIDTH: usize = 720;
const LINE: usize = 18;
const BARS_AT: f64 = 100.0;
const LONGEST_BAR: f64 = 540.0;

pub fn draw(rows: &[Row]) -> String {
    let has_proxies = |row: &&Row| row.series.iter().any(|peer| peer.name == Via::Haproxy.name());
    let (mut shapes, mut y) = (String::new(), 0);
    for Row { label, unit, series, .. } in rows.iter().filter(has_proxies) {
        y += LINE * 3 / 2;
        shapes += &format!("<text x='12' y='{y}' font-weight='bold'>{label} ({unit})</text>\n");
        let most = series.iter().map(Series::median).fold(0.0, f64::max);
        for series in series {
            y += LINE;
            shapes += &bar(series, series.median() / most * LONGEST_BAR, y);
        }
    }
    // A background of its own keeps it readable on a dark page.
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{}' \
         font-family='sans-serif' font-size='12' fill='#1f2328'>\n\
         <rect width='100%' height='100%' fill='#fff'/>\n{shapes}</svg>\n",
        y + LINE
    )
}

fn bar(series: &Series, length: f64, y: usize) -> String {
    let colour = if series.name == KEYFENCE { "#0969da" } else { "#afb8c1" };
    format!(
        "<text x='24' y='{y}'>{}</text>\
         <rect x='{BARS_AT}' y='{}' width='{length:.0}' height='13' fill='{colour}'/>\
         <text x='{:.0}' y='{y}'>{}</text>\n",
        series.name,
        y - 11,
        BARS_AT + length + 6.0,
        number(series.median())
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bars_are_in_proportion_and_only_for_rows_that_compare_proxies() {
        let series = vec![Series::new("HAProxy", [200.0]), Series::new(KEYFENCE, [100.0])];
        let chart = draw(&[Row::new("Download", "MiB/s", series), Row::alone("Idle", "", [1.0])]);
        assert!(chart.contains("width='540'") && chart.contains("width='270'"), "{chart}");
        assert!(!chart.contains("Idle"), "{chart}");
    }
}
