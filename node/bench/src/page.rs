//! The report as one HTML page that needs no other file. All its text is the benchmark's own.

use anyhow::Result;
use plotters::prelude::*;

use crate::report::{KINDS, Report, Sample, table};

const SIZE: (u32, u32) = (560, 340);
/// Okabe and Ito's, which most colour-blind readers can tell apart.
const COLOURS: [RGBColor; 5] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(213, 94, 0),
    RGBColor(204, 121, 167),
];

/// Runs of one workload, as a table and plots. There must be at least one.
pub fn page(reports: &[Report]) -> Result<String> {
    let mut plots = over_time(reports, "Commits per second", |sample| sample.throughput)?;
    plots += &over_time(reports, "Hit rate (%)", |sample| sample.hit_rate * 100.0)?;
    let any_sample = |has: fn(&Sample) -> bool| reports.iter().flat_map(|report| &report.timeline).any(has);
    if any_sample(|sample| sample.newcomer.is_some()) {
        let (commits, reads) = ("The new vnode's commits per second", "Its remote reads per second");
        plots += &over_time(reports, commits, |sample| sample.newcomer.map_or(0.0, |it| it.throughput))?;
        plots += &over_time(reports, reads, |sample| sample.newcomer.map_or(0.0, |it| it.remote_reads))?;
    }
    if any_sample(|sample| sample.active_links > 0) {
        plots += &over_time(reports, "Links that send invalidations", |sample| sample.active_links as f64)?;
    }
    if reports[0].bytes_per_commit.is_some() {
        plots += &bytes(reports)?;
    }
    let (title, table) = (format!("gmu bench {}", reports[0].workload), table(reports));
    Ok(format!(
        "<!doctype html>\n<html lang=en><meta charset=utf-8><title>{title}</title>\n\
         <body style='font-family: sans-serif; margin: 2em'><h1>{title}</h1>\n<pre>{table}</pre>\n{plots}</body></html>\n"
    ))
}

fn over_time(reports: &[Report], title: &str, figure: fn(&Sample) -> f64) -> Result<String> {
    let samples = || reports.iter().flat_map(|report| &report.timeline);
    let (end, top) =
        (samples().map(|it| it.seconds).fold(0.001, f64::max), samples().map(figure).fold(1.0, f64::max));
    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
        let mut chart = frame(&area, title).build_cartesian_2d(0.0..end * 1.3, 0.0..top * 1.05)?;
        let whole = |value: &f64| format!("{value:.0}");
        chart
            .configure_mesh()
            .disable_x_mesh()
            .max_light_lines(0)
            .x_desc("seconds")
            .y_label_formatter(&whole)
            .draw()?;
        for (report, colour) in reports.iter().zip(COLOURS.into_iter().cycle()) {
            let points = report.timeline.iter().map(|sample| (sample.seconds, figure(sample)));
            let line = chart.draw_series(LineSeries::new(points, colour.stroke_width(2)))?;
            line.label(report.label(reports)).legend(move |at| swatch(at, colour));
        }
        legend(&mut chart)?;
    }
    Ok(svg)
}

fn bytes(reports: &[Report]) -> Result<String> {
    let bytes = |report: &Report| report.bytes_per_commit.unwrap_or_default();
    let top = reports.iter().map(|report| bytes(report).iter().sum()).fold(1.0, f64::max);
    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
        let bars = -0.5..reports.len() as f64 * 1.3;
        let mut chart = frame(&area, "Bytes per commit").build_cartesian_2d(bars, 0.0..top * 1.05)?;
        let name = |at: &f64| match reports.get(at.round() as usize) {
            Some(report) if (at - at.round()).abs() < 0.01 => report.label(reports),
            _ => String::new(),
        };
        let whole = |value: &f64| format!("{value:.0}");
        let mut mesh = chart.configure_mesh();
        mesh.disable_x_mesh().max_light_lines(0).x_label_formatter(&name).y_label_formatter(&whole).draw()?;
        for (kind, colour) in COLOURS.into_iter().enumerate() {
            let pieces = reports.iter().map(bytes).enumerate().map(|(at, bytes)| {
                let (at, below) = (at as f64, bytes[..kind].iter().sum::<f64>());
                Rectangle::new([(at - 0.35, below), (at + 0.35, below + bytes[kind])], colour.filled())
            });
            chart.draw_series(pieces)?.label(KINDS[kind]).legend(move |at| swatch(at, colour));
        }
        legend(&mut chart)?;
    }
    Ok(svg)
}

fn frame<'a, 'b>(
    area: &'a DrawingArea<SVGBackend<'b>, plotters::coord::Shift>,
    title: &str,
) -> ChartBuilder<'a, 'static, SVGBackend<'b>> {
    let mut builder = ChartBuilder::on(area);
    builder.caption(title, ("sans-serif", 20)).margin(12).x_label_area_size(36).y_label_area_size(60);
    builder
}

fn legend<'a, 'b: 'a>(chart: &mut ChartContext<'a, SVGBackend<'b>, impl CoordTranslate>) -> Result<()> {
    let mut labels = chart.configure_series_labels();
    Ok(labels.position(SeriesLabelPosition::UpperRight).background_style(WHITE).draw()?)
}

fn swatch((x, y): (i32, i32), colour: RGBColor) -> Rectangle<(i32, i32)> {
    Rectangle::new([(x, y - 5), (x + 12, y + 5)], colour.filled())
}
