//! Draws each guest's share against its weight.

use plotters::prelude::*;

use gxen_performance::Result;

/// For each number of guests, the deserved and the measured percentage of each.
pub type Runs = [(usize, Vec<(f64, f64)>)];

pub fn shares(runs: &Runs, path: &str) -> Result<()> {
    let area = SVGBackend::new(path, (560, 480)).into_drawing_area();
    area.fill(&WHITE)?;
    let range = || (0.4..100.0).log_scale();
    let mut chart = ChartBuilder::on(&area)
        .caption("GPU share against weight", ("sans-serif", 20))
        .margin(12)
        .x_label_area_size(44)
        .y_label_area_size(52)
        .build_cartesian_2d(range(), range())?;
    chart
        .configure_mesh()
        .x_desc("share of the weights (%)")
        .y_desc("share of the GPU (%)")
        .draw()?;
    chart.draw_series(LineSeries::new([(0.4, 0.4), (100.0, 100.0)], BLACK))?;
    for (index, (guests, points)) in runs.iter().enumerate() {
        let style = Palette99::pick(index).filled();
        chart
            .draw_series(points.iter().map(|point| Circle::new(*point, 4, style)))?
            .label(format!("{guests} guests"))
            .legend(move |at| Circle::new(at, 4, style));
    }
    let mut legend = chart.configure_series_labels();
    legend.position(SeriesLabelPosition::UpperLeft).background_style(WHITE).border_style(BLACK);
    legend.draw()?;
    Ok(area.present()?)
}
