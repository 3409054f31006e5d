//! The medians of a contest, as text.

use std::fmt::{self, Write};

/// A row for each workload, and a column for each allocator.
pub(crate) struct Table {
    allocators: Vec<&'static str>,
    rows: Vec<(String, Vec<Option<f64>>)>,
}

impl Table {
    pub(crate) fn new(allocators: Vec<&'static str>) -> Self {
        let rows = Vec::new();
        Self { allocators, rows }
    }

    pub(crate) fn add(&mut self, workload: String, figures: Vec<Option<f64>>) {
        self.rows.push((workload, figures));
    }

    /// A line for each of pagemate's columns: how many times as fast it is as the best of the
    /// others, in the geometric mean and in its weakest row.
    pub(crate) fn leads(&self) -> String {
        let is_ours = |column: &usize| self.allocators[*column].starts_with("pagemate");
        let (ours, peers): (Vec<_>, Vec<_>) = (0..self.allocators.len()).partition(is_ours);
        let mut text = String::new();
        for column in ours {
            let lead = |(name, row): &(String, Vec<Option<f64>>)| {
                let best = peers
                    .iter()
                    .filter_map(|&peer| row[peer])
                    .min_by(f64::total_cmp);
                Some((best? / row[column]?, name.clone()))
            };
            let leads: Vec<_> = self.rows.iter().filter_map(lead).collect();
            let Some((least, name)) = leads.iter().min_by(|a, b| a.0.total_cmp(&b.0)) else {
                continue;
            };
            let mean = (leads.iter().map(|it| it.0.ln()).sum::<f64>() / leads.len() as f64).exp();
            let behind = leads.iter().filter(|it| it.0 < 1.0).count();
            let _ = writeln!(
                text,
                "{}: {mean:.2} times the best peer's speed, behind in {behind} of {}, weakest in \
                 {name} ({least:.2})",
                self.allocators[column],
                leads.len()
            );
        }
        text
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let first = self.rows.iter().map(|row| row.0.len()).max().unwrap_or(0);
        let widths = self.allocators.iter().map(|name| name.len().max(7) + 2);
        write!(f, "{:first$}", "")?;
        for (name, width) in self.allocators.iter().zip(widths.clone()) {
            write!(f, "{name:>width$}")?;
        }
        for (name, row) in &self.rows {
            write!(f, "\n{name:first$}")?;
            for (figure, width) in row.iter().zip(widths.clone()) {
                match figure {
                    Some(value) if *value < 2.0 => write!(f, "{value:>width$.2}")?,
                    Some(value) if *value < 1000.0 => write!(f, "{value:>width$.1}")?,
                    Some(value) => write!(f, "{value:>width$.0}")?,
                    None => write!(f, "{:>width$}", "-")?,
                }
            }
        }
        writeln!(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lead_is_over_the_best_peer_of_each_row() {
        let mut table = Table::new(vec!["pagemate", "one", "other"]);
        table.add("a".into(), vec![Some(1.0), Some(8.0), Some(9.0)]);
        table.add("b".into(), vec![Some(4.0), None, Some(2.0)]);
        let expected = "2.00 times the best peer's speed, behind in 1 of 2, weakest in b (0.50)";
        assert_eq!(table.leads(), format!("pagemate: {expected}\n"));
    }
}
