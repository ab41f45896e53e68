//! Draws throughput against flow count as SVG, with one line for each rule count.

const COLOURS: [&str; 5] = ["#0072b2", "#009e73", "#e69f00", "#d55e00", "#cc79a7"];
const LEFT: f64 = 60.0;
const BOTTOM: f64 = 320.0;
const WIDTH: f64 = 460.0;
const HEIGHT: f64 = 290.0;

/// Each series is a rule count with a rate in Mpps for each of `flows`.
pub fn svg(flows: &[usize], series: &[(usize, Vec<f64>)]) -> String {
    let most =
        series.iter().flat_map(|(_, rates)| rates).fold(1.0, |most: f64, &rate| most.max(rate));
    let top = (most / 20.0).ceil() * 20.0;
    let decades = flows.iter().map(|&count| (count as f64).log10()).fold(1.0, f64::max);
    let x = |count: usize| LEFT + WIDTH * (count as f64).log10() / decades;
    let y = |rate: f64| BOTTOM - HEIGHT * rate / top;
    let text = |x: f64, y: f64, anchor: &str, colour: &str, text: &str| {
        format!(
            "<text x='{x:.0}' y='{y:.0}' text-anchor='{anchor}' fill='{colour}'>{text}</text>\n"
        )
    };
    let mut body = text(LEFT, 18.0, "end", "#333", "Mpps")
        + &text(LEFT + WIDTH / 2.0, BOTTOM + 40.0, "middle", "#333", "flows");
    for rate in (0..=top as usize).step_by(20) {
        body += &format!("<path d='M{LEFT} {:.0}h{WIDTH}' stroke='#ddd'/>\n", y(rate as f64));
        body += &text(LEFT - 8.0, y(rate as f64) + 4.0, "end", "#333", &rate.to_string());
    }
    body.extend(
        flows
            .iter()
            .map(|&count| text(x(count), BOTTOM + 20.0, "middle", "#333", &count.to_string())),
    );
    for (index, ((rules, rates), colour)) in series.iter().zip(COLOURS.iter().cycle()).enumerate() {
        let points: Vec<_> = flows
            .iter()
            .zip(rates)
            .map(|(&count, &rate)| format!("{:.0},{:.0}", x(count), y(rate)))
            .collect();
        body += &format!(
            "<polyline points='{}' fill='none' stroke='{colour}' stroke-width='2'/>\n",
            points.join(" ")
        );
        body += &text(
            LEFT + WIDTH + 16.0,
            50.0 + 20.0 * index as f64,
            "start",
            colour,
            &format!("{rules} rules"),
        );
    }
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='640' height='370' font-family='sans-serif' font-size='13'>\n\
         <rect width='640' height='370' fill='white'/>\n{body}</svg>\n"
    )
}
