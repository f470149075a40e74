//! One figure over time, as inline SVG.

use maud::{Markup, html};

use super::history::{INTERVAL, POINTS};

const HEIGHT: f64 = 100.0;
/// A master that has just started shows a shorter span, down to this many points.
const POINTS_MIN: usize = 13;

pub fn chart(title: &str, values: &[f64], show: fn(f64) -> String) -> Markup {
    let (peak, span) =
        (values.iter().copied().fold(0.0, f64::max), values.len().clamp(POINTS_MIN, POINTS) - 1);
    let first = span + 1 - values.len();
    let y = |value: f64| HEIGHT - 1.0 - (HEIGHT - 4.0) * value / peak.max(f64::MIN_POSITIVE);
    let line: String =
        (first..).zip(values).map(|(x, value)| format!("{x},{:.1} ", y(*value))).collect();
    let seconds = (INTERVAL * span as u32).as_millis() as u64;
    html! {
        figure.chart {
            figcaption { (title) b { (show(values.last().copied().unwrap_or_default())) } }
            svg viewBox={ "0 0 " (span) " " (HEIGHT) } preserveAspectRatio="none" role="img" aria-label=(title) {
                @if values.len() > 1 {
                    polygon points={ (first) "," (HEIGHT) " " (line) (span) "," (HEIGHT) } {}
                    polyline points=(line) {}
                }
            }
            .axis { span { (crate::units::show_duration(seconds)) " ago" } span { "peak " (show(peak)) } span { "now" } }
        }
    }
}
