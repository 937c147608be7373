//! Medians, spread, and the tables that they are printed in.

use anyhow::Context;
use serde_json::Value;

/// One quantity, as measured in each round.
#[derive(Clone, Debug, Default)]
pub struct Series(pub Vec<f64>);

impl Series {
    pub fn of(reports: &[Value], field: &str) -> anyhow::Result<Series> {
        let number = |report: &Value| report[field].as_f64().context(format!("no {field}"));
        reports.iter().map(number).collect::<Result<_, _>>().map(Series)
    }

    /// Round by round, so that a slow round of the machine cancels out.
    pub fn over(&self, other: &Series) -> Series {
        Series(self.0.iter().zip(&other.0).map(|(ours, theirs)| ours / theirs).collect())
    }

    pub fn median(&self) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        let Some(last) = sorted.len().checked_sub(1) else { return f64::NAN };
        f64::midpoint(sorted[last / 2], sorted[last.div_ceil(2)])
    }

    pub fn least(&self) -> f64 {
        self.0.iter().copied().fold(f64::NAN, f64::min)
    }

    pub fn greatest(&self) -> f64 {
        self.0.iter().copied().fold(f64::NAN, f64::max)
    }

    /// The median, and then the range.
    pub fn cell(&self) -> String {
        let [median, least, greatest] = [self.median(), self.least(), self.greatest()].map(figure);
        if least == greatest { median } else { format!("{median} ({least} to {greatest})") }
    }
}

/// With three significant figures or more, and none that noise would drown.
pub fn figure(number: f64) -> String {
    match number {
        100.0.. => format!("{number:.0}"),
        10.0.. => format!("{number:.1}"),
        _ => format!("{number:.2}"),
    }
}

pub fn print_table<const N: usize>(title: &str, headings: [&str; N], rows: &[[String; N]]) {
    println!("## {title}\n\n| {} |\n|{}", headings.join(" | "), "---|".repeat(N));
    rows.iter().for_each(|row| println!("| {} |", row.join(" | ")));
    println!();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cell_has_the_median_and_the_range_and_a_ratio_is_taken_round_by_round() {
        let (ours, theirs) = (Series(vec![900.0, 10.0, 20.0]), Series(vec![100.0, 20.0, 5.0]));
        assert_eq!(ours.cell(), "20.0 (10.0 to 900)");
        assert_eq!(ours.over(&theirs).cell(), "4.00 (0.50 to 9.00)");
        assert_eq!(Series(vec![1.0, 2.0]).median(), 1.5);
    }
}
