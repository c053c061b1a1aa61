//! Level bars, stacked or plain, in groups.

use super::svg::{Canvas, INK, MARGIN, Scale, Svg, Swatch, WIDTH, colour, text_width};

const ROW: f64 = 22.0;
const THICKNESS: f64 = 15.0;

#[derive(Debug, Clone, Default)]
pub struct BarChart {
    pub title: String,
    /// The axis's name.
    pub unit: String,
    /// The name of each part of a bar.
    pub parts: Vec<String>,
    /// What the bars' marks are, such as "predicted".
    pub mark: Option<String>,
    pub bars: Vec<Bar>,
}

#[derive(Debug, Clone, Default)]
pub struct Bar {
    /// A heading, drawn where it differs from that of the bar before.
    pub group: String,
    pub label: String,
    pub parts: Vec<f64>,
    /// The ends of an error bar.
    pub spread: Option<(f64, f64)>,
    /// A figure to compare with.
    pub mark: Option<f64>,
    /// Written after the bar.
    pub note: String,
}

impl Bar {
    fn end(&self) -> f64 {
        let ends = [Some(self.parts.iter().sum()), self.spread.map(|(_, high)| high), self.mark];
        ends.into_iter().flatten().fold(0.0, f64::max)
    }
}

impl BarChart {
    pub fn svg(&self) -> Svg {
        let mut canvas = Canvas::new(&self.title);
        let parts = self.parts.iter().enumerate().map(|(index, name)| (Swatch::Box(colour(index)), name.as_str()));
        let top = canvas.legend(parts.chain(self.mark.as_deref().map(|name| (Swatch::Mark, name))));
        let widest = |text: fn(&Bar) -> &str| {
            self.bars.iter().map(|bar| text_width(text(bar))).fold(0.0, f64::max).min(WIDTH / 3.0)
        };
        let pixels = (MARGIN + widest(|bar| &bar.label) + 12.0, WIDTH - MARGIN - widest(|bar| &bar.note) - 12.0);
        let scale = Scale::from_zero(self.bars.iter().map(Bar::end), pixels);
        let groups = || self.bars.chunk_by(|a, b| a.group == b.group);
        let headings = groups().filter(|group| !group[0].group.is_empty()).count();
        let bottom = top + (self.bars.len() + headings) as f64 * ROW;
        canvas.x_axis(&scale, &scale.ticks(), (top, bottom), &self.unit);
        let mut y = top + ROW / 2.0;
        for group in groups() {
            if !group[0].group.is_empty() {
                canvas.text((MARGIN, y + 2.0), &group[0].group, r#"font-weight="600""#);
                y += ROW;
            }
            for bar in group {
                self.draw(&mut canvas, &scale, bar, y);
                y += ROW;
            }
        }
        canvas.finish(bottom + 48.0)
    }

    fn draw(&self, canvas: &mut Canvas, scale: &Scale, bar: &Bar, y: f64) {
        canvas.text_before((scale.at(0.0) - 8.0, y), &bar.label);
        let mut start = 0.0;
        for (index, &part) in bar.parts.iter().enumerate() {
            let hint = format!("{}: {part:.2}", self.parts.get(index).unwrap_or(&bar.label));
            let size = (scale.at(start + part) - scale.at(start), THICKNESS);
            canvas.rectangle((scale.at(start), y - THICKNESS / 2.0), size, colour(index), &hint);
            start += part;
        }
        if let Some((low, high)) = bar.spread {
            canvas.error_bar((scale.at(low), y), (scale.at(high) + 0.01, y), INK);
        }
        if let Some(mark) = bar.mark {
            canvas.mark((scale.at(mark), y));
        }
        canvas.text((scale.at(bar.end()) + 10.0, y), &bar.note, "");
    }
}
