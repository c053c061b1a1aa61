//! A topology as a matrix, pasted from a latency page or saved by a spreadsheet. Rows are sources,
//! and bare numbers are milliseconds.

use std::collections::BTreeSet;
use std::time::Duration;

use super::links::Links;
use super::region_key;
use crate::ConfigError;
use crate::config::parse_duration;

const DELIMITERS: [u8; 4] = *b",;|\t";
/// Rows and columns that a spreadsheet adds, and that would pass for a region.
const NOT_REGIONS: [&str; 10] = ["total", "sum", "average", "avg", "mean", "median", "min", "max", "notes", "remarks"];
const BLANKS: [&str; 4] = ["n/a", "na", "null", "#n/a"];

struct Row {
    line: usize,
    cells: Vec<String>,
}

pub(super) fn read(text: &str) -> Result<Links, ConfigError> {
    let no_matrix =
        || ConfigError::new("found no matrix: a row of region names, then a row of round trips for each region");
    // Decimal commas split a row too, but never a header.
    let tables = DELIMITERS.iter().filter_map(|&delimiter| Table::find(rows(text, delimiter)));
    tables.max_by_key(|table| (table.named_twice(), table.columns.len())).ok_or_else(no_matrix)?.links()
}

/// The rows that have something past their first cell. The others are titles, notes and rules.
fn rows(text: &str, delimiter: u8) -> Vec<Row> {
    let mut reader =
        csv::ReaderBuilder::new().delimiter(delimiter).has_headers(false).flexible(true).from_reader(text.as_bytes());
    let clean = |cell: &str| {
        let cell = cell.trim_matches(|c: char| c.is_whitespace() || "*`\"'\u{200b}".contains(c));
        let is_blank =
            !cell.contains(char::is_alphanumeric) || BLANKS.iter().any(|blank| cell.eq_ignore_ascii_case(blank));
        if is_blank { String::new() } else { cell.to_owned() }
    };
    let mut rows = Vec::new();
    for record in reader.records().flatten() {
        let mut cells: Vec<_> = record.iter().map(clean).collect();
        while cells.pop_if(|cell| cell.is_empty()).is_some() {}
        // The reader puts a record at the first of the empty lines before it.
        let (line, start) = record.position().map_or((0, 0), |at| (at.line() as usize, at.byte() as usize));
        let line = line + text.bytes().skip(start).take_while(|&byte| byte == b'\n').count();
        rows.extend(cells.first().is_some_and(|first| !first.starts_with('#')).then_some(Row { line, cells }));
    }
    let with_figures = rows.iter().filter(|row| row.cells.iter().skip(1).any(|cell| is_figure(cell)));
    let margin = with_figures.filter_map(|row| row.cells.iter().position(|cell| !cell.is_empty())).min().unwrap_or(0);
    rows.retain_mut(|row| {
        row.cells.drain(..row.cells.iter().take(margin).take_while(|cell| cell.is_empty()).count());
        row.cells.len() > 1
    });
    rows
}

struct Table {
    columns: Vec<String>,
    rows: Vec<Row>,
}

impl Table {
    /// The header is the row above the first figures that names the most rows.
    fn find(mut rows: Vec<Row>) -> Option<Self> {
        let labels: BTreeSet<_> = rows.iter().map(|row| region_key(&row.cells[0])).collect();
        let first_figures = rows.iter().position(|row| row.cells[1..].iter().any(|cell| is_figure(cell)))?;
        let named = |row: &Row| {
            row.cells[1..].iter().filter(|cell| !cell.is_empty() && labels.contains(&region_key(cell))).count()
        };
        let header = (0..first_figures).max_by_key(|&index| named(&rows[index]))?;
        let mut columns = rows.drain(..=header).next_back()?.cells;
        // A header that was copied without its corner cell starts with the first region.
        let lacks_corner = !columns[0].is_empty()
            && rows.iter().any(|row| region_key(&row.cells[0]) == region_key(&columns[0]) && row.cells != columns);
        rows.retain(|row| row.cells != columns && is_region(&row.cells[0]));
        if !lacks_corner {
            columns.remove(0);
        }
        Some(Self { columns, rows })
    }

    fn sides(&self) -> [BTreeSet<String>; 2] {
        let sources = self.rows.iter().map(|row| region_key(&row.cells[0]));
        [sources.collect(), self.targets().map(|name| region_key(name)).collect()]
    }

    fn targets(&self) -> impl Iterator<Item = &String> {
        self.columns.iter().filter(|name| !name.is_empty() && is_region(name))
    }

    fn named_twice(&self) -> usize {
        let [sources, targets] = self.sides();
        sources.intersection(&targets).count()
    }

    fn links(&self) -> Result<Links, ConfigError> {
        // A page may list every source against a few targets, or the reverse. One more region can be
        // placed from its one side; with more, nothing says how far they are from each other.
        let [sources, targets] = self.sides();
        let (few, many) = if sources.len() < targets.len() { (&sources, &targets) } else { (&targets, &sources) };
        let is_excerpt = few.len() > 1 && few.is_subset(many) && many.len() > few.len() + 1;
        let is_kept = |name: &str| is_region(name) && (!is_excerpt || few.contains(&region_key(name)));

        let mut links = Links::default();
        let leading = self.rows.first().map(|row| &row.cells[0]).filter(|name| !targets.contains(&region_key(name)));
        for name in leading.into_iter().chain(self.targets()).filter(|name| is_kept(name)) {
            links.region(name)?;
        }
        for Row { line, cells } in &self.rows {
            let from = &cells[0];
            for (column, cell) in cells[1..].iter().enumerate().filter(|(_, cell)| !cell.is_empty()) {
                let wrong = |cause: &dyn std::fmt::Display| ConfigError::on_line(*line, cause);
                let to = self.columns.get(column).filter(|to| !to.is_empty());
                let to = to.ok_or_else(|| wrong(&format_args!("{cell:?} has no region above it")))?;
                if is_kept(from) && is_kept(to) {
                    figure(cell).and_then(|rtt| links.add(from, to, rtt)).map_err(|cause| wrong(&cause))?;
                }
            }
        }
        Ok(links)
    }
}

fn is_region(name: &str) -> bool {
    !NOT_REGIONS.contains(&region_key(name).as_str())
}

fn is_figure(cell: &str) -> bool {
    figure(cell).is_ok()
}

fn figure(cell: &str) -> Result<Duration, ConfigError> {
    let digits_after_comma = cell.split_once(',').map(|(_, rest)| rest.bytes().take_while(u8::is_ascii_digit).count());
    if digits_after_comma == Some(3) && !cell.starts_with('0') {
        return Err(ConfigError::new(format_args!(
            "the comma in {cell:?} may mark thousands or decimals; use a point or nothing"
        )));
    }
    let unit = if cell.ends_with(|c: char| c.is_ascii_digit()) { "ms" } else { "" };
    parse_duration(&format!("{}{unit}", cell.replace(',', ".")))
        .map_err(|_| ConfigError::new(format_args!("{cell:?} is not a round trip; write one like 68 or 68ms")))
}
