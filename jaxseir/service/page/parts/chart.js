// The one kind of chart, over Plotly. Its data download as a table.

import { html, signal, useEffect, useRef } from "../vendor/libraries.js";
import { download } from "../store/api.js";
import { equal } from "../store/plain.js";
import { Button } from "./controls.js";
import { chartRows, csv } from "./tables.js";

// Okabe and Ito's palette, as in the package's own figures.
const PALETTE = [
  [0, 114, 178],
  [230, 159, 0],
  [213, 94, 0],
  [0, 158, 115],
  [204, 121, 167],
  [86, 180, 233],
  [150, 130, 0],
  [128, 128, 128],
];
const GOLDEN_ANGLE = 137.508;
const GRID = "rgba(128, 140, 155, 0.2)";
const MOST_LISTED = 24;
export const GREY = 7;

const scheme = matchMedia("(prefers-color-scheme: dark)");
const dark = signal(scheme.matches);
scheme.addEventListener("change", () => (dark.value = scheme.matches));

/** Past the palette, hues go round by the golden angle, and so never come again. */
function colourOf(place, alpha = 1) {
  if (place < PALETTE.length) return `rgba(${PALETTE[place].join(", ")}, ${alpha})`;
  return `hsla(${((place * GOLDEN_ANGLE + 255) % 360).toFixed(1)}, 60%, ${place % 2 ? 44 : 62}%, ${alpha})`;
}

/** Plotly reads tags and entities in names, and a user's name is neither. */
const literal = (text) => text.replace(/[&<>]/g, (sign) => `&#${sign.charCodeAt(0)};`);

/** @param {Series} series */
function traceOf({ kind, name, x, y, low = [], high = [], colour = 0, dashed, symbol, unlisted }) {
  const color = colourOf(colour);
  const shared = { x, y, name: literal(name), legendgroup: String(colour), showlegend: !unlisted };
  if (kind === "bars") {
    return { ...shared, type: "bar", orientation: "h", x: y, y: x.map(literal), marker: { color } };
  }
  if (kind === "points") {
    const marker = symbol
      ? { symbol, size: 10, color, line: { width: 1.5, color } }
      : { size: 5.5, color };
    return { ...shared, mode: "markers", marker, cliponaxis: !symbol };
  }
  if (kind === "line") {
    return {
      ...shared,
      mode: "lines",
      line: { color, width: 2.2, dash: dashed ? "dash" : "solid" },
    };
  }
  const known = [...x.keys()].filter((at) => Number.isFinite(low[at]) && Number.isFinite(high[at]));
  const round = (lower, upper) => [
    ...known.map((at) => lower[at]),
    ...known.toReversed().map((at) => upper[at]),
  ];
  const filled = {
    mode: "none",
    fill: "toself",
    fillcolor: colourOf(colour, 0.17),
    hoverinfo: "skip",
  };
  return { ...shared, ...filled, x: round(x, x), y: round(low, high), showlegend: false };
}

function layoutOf({ series, x, y, log, stacked, isDark, zoomOf }) {
  const axis = (title, key) => ({
    title: { text: literal(title), standoff: 8 },
    gridcolor: GRID,
    zerolinecolor: GRID,
    automargin: true,
    // 3M reads well, but 3µ does not.
    exponentformat:
      series.some((own) => own[key]?.some((value) => value >= 1)) && !(log && key === "y")
        ? "SI"
        : "power",
    minexponent: 4,
    ticklabelstandoff: 4,
    hoverformat: title === "date" ? undefined : ".5~g",
  });
  const listed = series.filter(({ kind, unlisted }) => kind !== "band" && !unlisted).length;
  const bars = series[0]?.kind === "bars";
  const beside = { xref: "paper", yref: "paper", x: 0, y: 1, xanchor: "right", yanchor: "bottom" };
  // Turned on its side, I reads as a dash.
  const brief = y.length <= 2;
  return {
    font: {
      color: isDark ? "#e6ebf0" : "#17212b",
      family: getComputedStyle(document.body).fontFamily,
      size: 12,
    },
    paper_bgcolor: "rgba(0, 0, 0, 0)",
    plot_bgcolor: "rgba(0, 0, 0, 0)",
    margin: { l: 44, r: 12, t: brief ? 28 : 8, b: 36 },
    showlegend: listed <= MOST_LISTED,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    hovermode: stacked || bars || listed > MOST_LISTED ? "closest" : "x unified",
    hoverlabel: {
      bgcolor: isDark ? "#1a212a" : "#fff",
      font: { color: isDark ? "#e6ebf0" : "#17212b" },
    },
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    uirevision: JSON.stringify([x, y, log, zoomOf, series.map((own) => [own.name, own.x.at(-1)])]),
    annotations: brief
      ? [
          {
            ...beside,
            text: literal(y),
            font: { size: 14 },
            xshift: -6,
            yshift: 4,
            showarrow: false,
          },
        ]
      : [],
    xaxis: bars ? axis(y, "y") : axis(x, "x"),
    yaxis: bars
      ? { type: "category", autorange: "reversed", automargin: true, ticklabelstandoff: 6 }
      : { ...axis(brief ? "" : y, "y"), type: log ? "log" : "linear" },
  };
}

/**
 * `x` and `y` name the axes. `stacked` series are curves in the plane, not functions of x.
 * @param {{title: string, series: Series[], x: string, y: string} & Fields} properties
 */
export function Chart({
  title,
  series,
  x,
  y,
  log = false,
  stacked = false,
  height = 0,
  zoomOf = "",
  children,
}) {
  const place = useRef(/** @type {any} */ (null));
  const drawn = useRef({});
  const wanted = { series, x, y, log, stacked, zoomOf, isDark: dark.value };

  useEffect(() => {
    if (equal(wanted, drawn.current)) return;
    drawn.current = wanted;
    Plotly.react(place.current, series.map(traceOf), layoutOf(wanted), { displayModeBar: false });
  });

  useEffect(() => {
    const node = place.current;
    const watcher = new ResizeObserver(() => {
      const { width, height: tall } = node._fullLayout ?? {};
      const moved =
        Math.abs(width - node.clientWidth) > 1 || Math.abs(tall - node.clientHeight) > 1;
      if (moved && node.clientWidth) Plotly.relayout(node, { autosize: true });
    });
    watcher.observe(node);
    return () => {
      watcher.disconnect();
      Plotly.purge(node);
    };
  }, []);

  const save = () => download(`${title}.csv`, csv(chartRows(series, x, y, stacked)));
  return html`<figure>
    <div class="chart" style=${height ? `height: ${height}px` : ""}>
      <div ref=${place} role="img" aria-label=${title}></div>
    </div>
    <figcaption>
      <span class="hint">${children}</span>
      <${Button} onPress=${save} aria-label="Download the table of ${title}">Download table<//>
    </figcaption>
  </figure>`;
}

export const timeName = (times) => (typeof times[0] === "string" ? "date" : "time");

/**
 * A median and its bands. `quantile(level)` gives a curve, or nothing if that level is absent.
 * @returns {Series[]}
 */
export function fan(name, x, quantile, shares, colour) {
  const bands = shares.map((share) => {
    const [low, high] = [(100 - share) / 200, (100 + share) / 200].map(quantile);
    return low && high && { kind: "band", name: `${name}, ${share}% band`, x, low, high, colour };
  });
  const y = quantile(0.5);
  return [...bands, y && { kind: "line", name, x, y, colour }].filter(Boolean);
}
