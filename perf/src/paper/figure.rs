//! Draws the paper's Figure 3.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;

use super::study::{Point, Study, Workload};

const PANEL_PIXELS: (u32, u32) = (330, 330);
const OURS: RGBColor = RGBColor(0, 114, 178);
const THEIRS: RGBColor = RGBColor(213, 94, 0);
const LIMIT: RGBColor = RGBColor(120, 120, 120);

pub fn draw(study: &Study) -> Result<String> {
    let panels: Vec<_> = study.points.chunk_by(|a, b| a.workload == b.workload).collect();
    let (mut svg, size) = (String::new(), (PANEL_PIXELS.0 * panels.len() as u32, PANEL_PIXELS.1));
    let canvas = SVGBackend::with_string(&mut svg, size).into_drawing_area();
    canvas.fill(&WHITE)?;
    for (area, points) in canvas.split_evenly((1, panels.len())).into_iter().zip(panels) {
        panel(&area, points)?;
    }
    canvas.present()?;
    drop(canvas);
    Ok(svg)
}

fn panel(area: &DrawingArea<SVGBackend, Shift>, points: &[Point]) -> Result<()> {
    let workload = points[0].workload;
    let title = match workload {
        Workload::Read => "Reads",
        Workload::Write => "Writes",
        Workload::Append => "Record appends",
    };
    let clients_max = points.iter().map(|point| point.clients).fold(16, usize::max) as f64;
    let speeds = points.iter().map(|point| point.megabytes_per_second.max);
    let speed_max = speeds.fold(workload.limit(clients_max), f64::max);
    let mut chart = ChartBuilder::on(area)
        .caption(title, ("sans-serif", 20))
        .margin(12)
        .x_label_area_size(38)
        .y_label_area_size(46)
        .build_cartesian_2d(0.0..clients_max * 1.05, 0.0..speed_max * 1.08)?;
    let whole = |number: &f64| format!("{number:.0}");
    (chart.configure_mesh().max_light_lines(0).bold_line_style(BLACK.mix(0.08)))
        .x_label_formatter(&whole)
        .y_label_formatter(&whole)
        .label_style(("sans-serif", 14))
        .x_desc("Clients")
        .y_desc("MB/s in all")
        .draw()?;

    let stroke = |colour: RGBColor| colour.stroke_width(2);
    let line = |colour| move |(x, y)| PathElement::new([(x, y), (x + 16, y)], stroke(colour));
    // The limit is straight up to its knee.
    let knee = workload.limit(clients_max) / workload.limit(1.0);
    let limit = [0.0, knee, clients_max].map(|clients| (clients, workload.limit(clients)));
    let label = "The paper's network limit";
    chart.draw_series(LineSeries::new(limit, stroke(LIMIT)))?.label(label).legend(line(LIMIT));

    let at = |point: &Point, speed| (point.clients as f64, speed);
    let medians = points.iter().map(|point| at(point, point.megabytes_per_second.median));
    let ours = LineSeries::new(medians, OURS.filled().stroke_width(2)).point_size(3);
    chart.draw_series(ours)?.label("gfs").legend(line(OURS));
    chart.draw_series(points.iter().map(|point| {
        let speeds = &point.megabytes_per_second;
        PathElement::new([at(point, speeds.min), at(point, speeds.max)], stroke(OURS))
    }))?;

    let theirs = workload.in_the_paper().map(|(clients, speed)| (clients as f64, speed));
    (chart.draw_series(theirs.map(|at| TriangleMarker::new(at, 6, THEIRS.filled())))?)
        .label("The paper")
        .legend(|(x, y)| TriangleMarker::new((x + 8, y), 6, THEIRS.filled()));
    let mut legend = chart.configure_series_labels();
    Ok(legend.position(SeriesLabelPosition::LowerRight).label_font(("sans-serif", 13)).draw()?)
}
