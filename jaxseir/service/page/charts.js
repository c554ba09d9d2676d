// The look that all charts share, over Plotly.

// Okabe and Ito's palette, as in the package's own figures.
const COLOURS = ["#0072B2", "#E69F00", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#7A6A00", "#777777"];
const GRID = "rgba(128, 140, 155, 0.2)";

export const colour = (index) => COLOURS[index % COLOURS.length];

/** Plotly reads tags and entities in names, and a user's name is neither. */
export const literal = (text) => text.replace(/[&<>]/g, (sign) => `&#${sign.charCodeAt(0)};`);

export const line = (x, y, name, color, more = {}) =>
  ({ x, y, name: literal(name), mode: "lines", line: { color, width: 2.2 }, ...more });

export const points = (x, y, name, marker, more = {}) =>
  ({ x, y, name: literal(name), mode: "markers", marker, ...more });

export const band = (x, low, high, color, more = {}) => ({
  x: [...x, ...x.toReversed()],
  y: [...low, ...high.toReversed()],
  mode: "none",
  fill: "toself",
  fillcolor: `${color}28`,
  hoverinfo: "skip",
  showlegend: false,
  ...more,
});

export function draw(place, traces, { x, y, log = false, ...more }) {
  const axis = (title) => ({
    title: { text: literal(title), standoff: 8 },
    gridcolor: GRID,
    zerolinecolor: GRID,
    automargin: true,
    exponentformat: "SI",
    ticklabelstandoff: 4,
  });
  const { color, fontFamily: family } = getComputedStyle(document.body);
  const layout = {
    font: { color, family, size: 12 },
    paper_bgcolor: "rgba(0, 0, 0, 0)",
    plot_bgcolor: "rgba(0, 0, 0, 0)",
    margin: { l: 44, r: 8, t: 8, b: 36 },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    hovermode: "x unified",
    hoverlabel: { bgcolor: getComputedStyle(place.parentElement).backgroundColor },
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    xaxis: axis(x),
    yaxis: { ...axis(y), type: "linear", hoverformat: ".4~g", ...(log && { type: "log", exponentformat: "power" }) },
    ...more,
  };
  if (y.length <= 2) {
    // Turned on its side, I reads as a dash.
    layout.yaxis.title.text = "";
    const beside = { xref: "paper", yref: "paper", x: 0, y: 0.5, xanchor: "right", xshift: -38, showarrow: false };
    layout.annotations = [{ text: literal(y), font: { size: 14 }, ...beside }];
    layout.margin.l = 60;
  }
  return Plotly.react(place, traces, layout, { responsive: true, displayModeBar: false });
}

/** A chart that was drawn out of sight has no size until it is shown. */
export function resize(within) {
  if (within.hidden) return;
  for (const chart of within.querySelectorAll(".js-plotly-plot")) Plotly.Plots.resize(chart);
}
