//! A bar chart in SVG: a panel for each case, each on a scale of its own.

use std::fmt::{self, Write};

use crate::figures::{Series, figure};

const LABELS: f64 = 130.0;
const BARS: f64 = 190.0;
const PANEL: (f64, f64) = (390.0, 136.0);
const ROW: f64 = 24.0;

/// A bar is the median, and the line across it the range. The first name's bars stand out.
pub fn bars(names: &[&str], cases: &[(String, Vec<Series>)]) -> Result<String, fmt::Error> {
    let (width, height) = (2.0 * PANEL.0, cases.len().div_ceil(2) as f64 * PANEL.1 + 8.0);
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{height}' \
         font-family='sans-serif' font-size='13'>\n<rect width='100%' height='100%' fill='white'/>\n"
    );
    for (nth, (case, rates)) in cases.iter().enumerate() {
        let (x, y) = ((nth % 2) as f64 * PANEL.0, (nth / 2) as f64 * PANEL.1);
        let scale = BARS / rates.iter().map(Series::greatest).fold(1.0, f64::max);
        writeln!(svg, "<g transform='translate({x} {y})'>")?;
        writeln!(svg, "<text x='10' y='22' font-weight='bold'>{case}: commits a second</text>")?;
        for (row, (name, rate)) in names.iter().zip(rates).enumerate() {
            let (top, fill) =
                (34.0 + row as f64 * ROW, if row == 0 { "#2a6fb0" } else { "#b4bcc4" });
            let [from, to] = [rate.least(), rate.greatest()].map(|it| LABELS + it * scale);
            let (length, middle, base) = (rate.median() * scale, top + 9.0, top + 14.0);
            writeln!(svg, "<text x='10' y='{base}'>{name}</text>")?;
            writeln!(
                svg,
                "<rect x='{LABELS}' y='{top}' width='{length:.1}' height='18' fill='{fill}'/>"
            )?;
            writeln!(svg, "<path d='M{from:.1} {middle}H{to:.1}' stroke='black'/>")?;
            writeln!(svg, "<text x='{:.1}' y='{base}'>{}</text>", to + 6.0, figure(rate.median()))?;
        }
        writeln!(svg, "</g>")?;
    }
    Ok(svg + "</svg>\n")
}
