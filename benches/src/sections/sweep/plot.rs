//! The sweep as a picture: bytes and time against the number of differences, on logarithmic axes.

use std::path::Path;

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;

use super::{METHODS, Point};
use crate::replicas::drift::Cost;
use crate::table::{Unit, grouped};

pub const FILE_NAME: &str = "performance-sweep.svg";

/// From Okabe and Ito's palette, which people with colour blindness can tell apart.
const COLOURS: [RGBColor; 3] = [RGBColor(0, 114, 178), RGBColor(0, 158, 115), RGBColor(213, 94, 0)];
const FONT: (&str, u32) = ("sans-serif", 16);

pub fn draw(path: &Path, records: u64, points: &[Point]) -> Result<()> {
    // A logarithmic axis has no place for zero differences.
    let points: Vec<&Point> = points.iter().filter(|point| point.differences > 0).collect();
    let canvas = SVGBackend::new(path, (920, 400)).into_drawing_area();
    canvas.fill(&WHITE)?;
    let (left, right) = canvas.split_horizontally(460);
    let across = format!("differences beside {} shared records", grouped(records));
    panel(&left, "Bytes, both directions", &across, Unit::Bytes, &points, |cost| {
        cost.bytes as f64
    })?;
    panel(&right, "Time, both sides", &across, Unit::Seconds, &points, |cost| cost.seconds)?;
    Ok(canvas.present()?)
}

fn panel(
    area: &DrawingArea<SVGBackend, Shift>,
    title: &str,
    across: &str,
    unit: Unit,
    points: &[&Point],
    figure: fn(&Cost) -> f64,
) -> Result<()> {
    let figures = || points.iter().flat_map(|point| &point.costs).map(figure);
    let bottom = 10f64.powf(figures().fold(f64::MAX, f64::min).log10().floor());
    let top = 10f64.powf(figures().fold(0.0, f64::max).log10().ceil());
    let widest = points.last().map_or(1.0, |point| point.differences as f64);
    let mut chart = ChartBuilder::on(area)
        .caption(title, (FONT.0, 20))
        .margin(12)
        .margin_right(24)
        .x_label_area_size(48)
        .y_label_area_size(62)
        .build_cartesian_2d(
            (1.0..widest * 1.3).log_scale(),
            (bottom * 0.99..top * 1.01).log_scale(),
        )?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .label_style(FONT)
        .x_desc(across)
        .x_label_formatter(&|&x| grouped(x.round() as u64))
        .y_label_formatter(&|&y| unit.show(y * 1.000_001).replace(".00", "").replace(".0", ""))
        .draw()?;
    for (method, (name, colour)) in METHODS.into_iter().zip(COLOURS).enumerate() {
        let line = points
            .iter()
            .filter_map(|point| Some((point.differences as f64, figure(point.costs.get(method)?))));
        // The first line is wider, so that it still shows where the second runs over it.
        let style = colour.filled().stroke_width(if method == 0 { 4 } else { 2 });
        chart
            .draw_series(LineSeries::new(line, style).point_size(3))?
            .label(name)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
    }
    let mut legend = chart.configure_series_labels();
    Ok(legend
        .position(SeriesLabelPosition::LowerRight)
        .label_font(FONT)
        .background_style(WHITE)
        .border_style(BLACK.mix(0.3))
        .draw()?)
}
