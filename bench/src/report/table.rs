//! One table, as aligned text, CSV or HTML.

use super::escape;

#[derive(Debug, Clone, PartialEq)]
pub enum Cell {
    Text(String),
    /// A figure and how many decimals it is shown with.
    Number(f64, usize),
    Empty,
}

impl Cell {
    pub fn count(count: u64) -> Self {
        Self::Number(count as f64, 0)
    }

    /// Empty for `None`.
    pub fn optional(figure: Option<f64>, decimals: usize) -> Self {
        figure.map_or(Self::Empty, |figure| Self::Number(figure, decimals))
    }

    fn shown(&self, empty: &str) -> String {
        match self {
            Self::Text(text) => text.replace(char::is_control, " "),
            Self::Number(figure, decimals) if figure.is_finite() => format!("{figure:.decimals$}"),
            _ => empty.to_owned(),
        }
    }

    /// A spreadsheet runs text that starts like a formula, unless an apostrophe comes first.
    fn for_spreadsheet(&self) -> String {
        let shown = self.shown("");
        let is_formula = matches!(self, Self::Text(_)) && shown.trim_start().starts_with(['=', '+', '-', '@']);
        if is_formula { format!("'{shown}") } else { shown }
    }
}

impl From<&str> for Cell {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl From<String> for Cell {
    fn from(text: String) -> Self {
        Self::Text(text)
    }
}

#[derive(Debug, Clone)]
pub struct Table {
    /// The first is the header.
    rows: Vec<Vec<Cell>>,
}

impl Table {
    pub fn new(header: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { rows: vec![header.into_iter().map(|name| Cell::Text(name.into())).collect()] }
    }

    /// A row for each record, with a column for each of its serialized fields.
    pub fn of_records<T: serde::Serialize>(records: &[T], decimals: usize) -> serde_json::Result<Self> {
        use serde_json::{Map, Value};
        let records: Vec<Map<String, Value>> = serde_json::from_value(serde_json::to_value(records)?)?;
        let mut table = Self::new(records.first().into_iter().flat_map(Map::keys));
        for record in records {
            table.push(record.into_values().map(|value| match value {
                Value::Null => Cell::Empty,
                Value::Number(figure) => Cell::optional(figure.as_f64(), if figure.is_f64() { decimals } else { 0 }),
                Value::String(text) => Cell::Text(text),
                other => Cell::Text(other.to_string()),
            }));
        }
        Ok(table)
    }

    /// A short row is filled up with empty cells.
    pub fn push(&mut self, row: impl IntoIterator<Item = Cell>) {
        self.rows.push(row.into_iter().chain(std::iter::repeat(Cell::Empty)).take(self.rows[0].len()).collect());
    }

    fn is_text(&self, column: usize) -> bool {
        self.rows[1..].iter().any(|row| matches!(row[column], Cell::Text(_)))
    }

    /// With no final newline. A `\n` in a column's name starts a second header line.
    pub fn text(&self) -> String {
        let names: Vec<Vec<&str>> = (self.rows[0].iter())
            .map(|cell| if let Cell::Text(name) = cell { name.split('\n').collect() } else { Vec::new() })
            .collect();
        let header_line =
            |up| names.iter().map(|name| (*name.iter().rev().nth(up).unwrap_or(&"")).to_owned()).collect();
        let header = (0..names.iter().map(Vec::len).max().unwrap_or(0)).rev().map(header_line);
        let body = self.rows[1..].iter().map(|row| row.iter().map(|cell| cell.shown("-")).collect());
        let lines: Vec<Vec<String>> = header.chain(body).collect();
        let width = |column: usize| lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0);
        let columns: Vec<_> = (0..names.len()).map(|column| (width(column), self.is_text(column))).collect();
        let pad = |(cell, &(width, is_text)): (&String, &(usize, bool))| {
            if is_text { format!("{cell:<width$}  ") } else { format!("{cell:>width$}  ") }
        };
        let padded =
            lines.iter().map(|line| line.iter().zip(&columns).map(pad).collect::<String>().trim_end().to_owned());
        padded.collect::<Vec<_>>().join("\n")
    }

    pub fn csv(&self) -> String {
        let mut writer = csv::Writer::from_writer(Vec::new());
        for row in &self.rows {
            writer.write_record(row.iter().map(Cell::for_spreadsheet)).expect("rows are of one length");
        }
        String::from_utf8_lossy(&writer.into_inner().unwrap_or_default()).into_owned()
    }

    pub(super) fn html(&self) -> String {
        let mut html = String::from("<div class=\"wide\"><table>");
        for (index, row) in self.rows.iter().enumerate() {
            let tag = if index == 0 { "th" } else { "td" };
            html += "\n<tr>";
            for (column, cell) in row.iter().enumerate() {
                let class = if self.is_text(column) { "" } else { " class=\"number\"" };
                html += &format!("<{tag}{class}>{}</{tag}>", escape(&cell.shown("–")));
            }
            html += "</tr>";
        }
        html + "\n</table></div>"
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table() -> Table {
        let mut table = Table::new(["name", "p50\nms"]);
        table.push(["=SUM(A1),\"x\"".into(), Cell::Number(-1.256, 2)]);
        table.push(["b".into()]);
        table
    }

    #[test]
    fn text_is_aligned() {
        assert_eq!(
            table().text(),
            "                p50\nname             ms\n=SUM(A1),\"x\"  -1.26\nb                 -"
        );
    }

    #[test]
    fn a_spreadsheet_takes_text_as_text_and_figures_as_figures() {
        assert_eq!(table().csv(), "name,p50 ms\n\"'=SUM(A1),\"\"x\"\"\",-1.26\nb,\n");
    }
}
