//! Makes one page of several runs of a suite: each figure in a table becomes a median and a range.

use anyhow::{Result, ensure};

use crate::report::render_table;

/// The text outside the tables is the first run's.
pub fn pages(runs: &[String]) -> Result<String> {
    let runs = Vec::from_iter(runs.iter().map(|page| Vec::from_iter(page.lines())));
    ensure!(runs.iter().all(|it| it.len() == runs[0].len()), "the runs' pages differ in shape");
    let numbers = Vec::from_iter(0..runs[0].len());
    let in_table = |line: usize| runs[0][line].starts_with('|');
    let block = |lines: &[usize]| match in_table(lines[0]) {
        true => render_table(&Vec::from_iter(lines.iter().map(|&line| row(&runs, line)))),
        false => runs[0][lines[0]].to_owned(),
    };
    let blocks = numbers.chunk_by(|&first, &second| in_table(first) && in_table(second));
    Ok(blocks.map(|lines| block(lines) + "\n").collect())
}

fn row(runs: &[Vec<&str>], line: usize) -> Vec<String> {
    let cells = runs.iter().map(|run| run[line][1..run[line].len() - 1].split('|').map(str::trim));
    // A cell may have several figures.
    let cell = |runs: Vec<&str>| {
        let parts = by_position(runs.into_iter().map(|it| it.split(", ")));
        Vec::from_iter(parts.map(figure)).join(", ")
    };
    by_position(cells).map(cell).collect()
}

/// The first item of each run, then the second of each, and so on.
fn by_position<'a>(
    runs: impl Iterator<Item = impl Iterator<Item = &'a str>>,
) -> impl Iterator<Item = Vec<&'a str>> {
    let mut runs = Vec::from_iter(runs);
    std::iter::from_fn(move || runs.iter_mut().map(Iterator::next).collect())
}

/// Of a verdict, the middle one is that of most runs, and so that of the median.
fn figure(mut runs: Vec<&str>) -> String {
    let size = |text: &str| quantity(text).unwrap_or(f64::INFINITY);
    runs.sort_by(|a, b| size(a).total_cmp(&size(b)).then(a.cmp(b)));
    let (least, middle, most) = (runs[0], runs[runs.len() / 2], runs[runs.len() - 1]);
    if least == most || quantity(least).is_none() {
        return middle.to_owned();
    }
    let unit = split(middle).1;
    let short = |text| if split(text).1 == unit { split(text).0 } else { text };
    format!("{middle} ({} to {})", short(least), short(most))
}

fn split(text: &str) -> (&str, &str) {
    text.split_at(text.find(|it: char| !"-.0123456789".contains(it)).unwrap_or(text.len()))
}

fn quantity(text: &str) -> Option<f64> {
    let (number, unit) = split(text);
    let scale = match unit.trim() {
        "" | "×" | "%" | "ns" | "B" | "KiB" => 1.0,
        "µs" | "kB" => 1e3,
        "ms" | "MB" => 1e6,
        _ => return None,
    };
    Some(number.parse::<f64>().ok()? * scale)
}
