//! One suite's page: Markdown that is printed as it grows, and stored on request.

use std::fs;
use std::path::Path;

use anyhow::Result;

use crate::plot::Plot;

pub struct Report {
    name: String,
    markdown: String,
    plots: Vec<(String, Plot)>,
}

impl Report {
    /// `arguments` are those of the command that fills the page `name`.
    pub fn new(name: &str, title: &str, arguments: &str, hardware: &str) -> Self {
        let mut report = Self { name: name.into(), markdown: String::new(), plots: Vec::new() };
        report.text(&format!("# {title}"));
        report.text(&format!(
            "From `cargo run --release -p objsys-benches -- {arguments}`, on {hardware}."
        ));
        report
    }

    pub fn section(&mut self, title: &str, method: &str) {
        self.text(&format!("## {title}\n\n{method}"));
    }

    pub fn text(&mut self, paragraph: &str) {
        println!("{paragraph}\n");
        if !self.markdown.is_empty() {
            self.markdown.push('\n');
        }
        self.markdown.extend([paragraph, "\n"]);
    }

    pub fn table(&mut self, header: &[&str], rows: &[Vec<String>]) {
        let mut lines = vec![
            header.iter().map(|&cell| cell.into()).collect(),
            vec!["---".into(); header.len()],
        ];
        lines.extend_from_slice(rows);
        self.text(&render_table(&lines));
    }

    /// A table of ratios, each beside its target.
    pub fn targets(&mut self, ratios: impl IntoIterator<Item = (String, f64, Target)>) {
        let row =
            |(what, value, target): (_, _, Target)| vec![what, ratio(value), target.judge(value)];
        let rows: Vec<_> = ratios.into_iter().map(row).collect();
        self.table(&["Ratio", "Measured", "Target"], &rows);
    }

    /// Shows `plot` in the stored page, from the file `SUITE-NAME.svg`.
    pub fn plot(&mut self, name: &str, plot: Plot) {
        let file = format!("{}-{name}.svg", self.name);
        self.markdown += &format!("\n![{}]({file})\n", plot.title);
        self.plots.push((file, plot));
    }

    pub fn write(&self, folder: &Path) -> Result<()> {
        fs::create_dir_all(folder)?;
        for (file, plot) in &self.plots {
            fs::write(folder.join(file), plot.to_svg()?)?;
        }
        Ok(fs::write(folder.join(format!("{}.md", self.name)), &self.markdown)?)
    }
}

/// Lines of cells as Markdown, with the columns aligned.
pub fn render_table(lines: &[Vec<String>]) -> String {
    let width =
        |column: usize| lines.iter().map(|it| it[column].chars().count()).max().unwrap_or(0);
    let render = |line: &Vec<String>| {
        let cells = line.iter().enumerate();
        String::from_iter(cells.map(|(column, cell)| format!("| {cell:0$} ", width(column)))) + "|"
    };
    Vec::from_iter(lines.iter().map(render)).join("\n")
}

/// A bound on a ratio.
#[derive(Clone, Copy)]
pub enum Target {
    AtMost(f64),
    AtLeast(f64),
}

impl Target {
    /// A table cell that gives the target, and whether `ratio` meets it.
    pub fn judge(self, ratio: f64) -> String {
        let (words, bound, met) = match self {
            Self::AtMost(bound) => ("at most", bound, ratio <= bound),
            Self::AtLeast(bound) => ("at least", bound, ratio >= bound),
        };
        format!("{words} {bound}×: {}", if met { "met" } else { "**missed**" })
    }
}

/// A number with about three significant digits.
pub fn figure(value: f64) -> String {
    let decimals = [100.0, 10.0].iter().filter(|&&bound| value.abs() < bound).count();
    format!("{value:.decimals$}")
}

pub fn ratio(value: f64) -> String {
    figure(value) + "×"
}

pub fn duration(nanoseconds: f64) -> String {
    match nanoseconds {
        ..1e3 => figure(nanoseconds) + " ns",
        1e3..1e6 => figure(nanoseconds / 1e3) + " µs",
        _ => figure(nanoseconds / 1e6) + " ms",
    }
}
