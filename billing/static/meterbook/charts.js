// Draws each chart that templates/parts/chart.html describes, with Chart.js.
// The data comes from `Chart.drawing` in billing/reports/charts.py.
const COLORS = ["#6366f1", "#0d9488", "#d97706", "#db2777", "#0284c7", "#65a30d", "#94a3b8"];

function drawChart(box) {
  const { labels, series, currency, stacked } = JSON.parse(box.querySelector("script").textContent);
  // The colours come from the box's CSS, so that they follow the light or dark theme.
  const { color, borderTopColor: line, outlineColor: accent, fontFamily } = getComputedStyle(box);
  const colors = series.length > 1 ? COLORS : [accent];
  const short = new Intl.NumberFormat("en-US", {
    notation: "compact",
    minimumFractionDigits: 0,
    maximumFractionDigits: 2,
    ...(currency && { style: "currency", currency }),
  });
  Chart.defaults.font.family = fontFamily;
  Chart.getChart(box.querySelector("canvas"))?.destroy();
  new Chart(box.querySelector("canvas"), {
    type: "bar",
    data: {
      labels,
      datasets: series.map((each, at) => ({ ...each, backgroundColor: colors[at], maxBarThickness: 48 })),
    },
    options: {
      animation: false,
      maintainAspectRatio: false,
      interaction: { mode: "index", intersect: false },
      scales: {
        x: { stacked, grid: { display: false }, ticks: { color, maxRotation: 0, autoSkipPadding: 16 } },
        y: { stacked, grid: { color: line }, ticks: { color, maxTicksLimit: 5, callback: short.format } },
      },
      plugins: {
        legend: { display: series.length > 1, position: "bottom", labels: { color, boxWidth: 12 } },
        tooltip: { callbacks: { label: ({ dataset, dataIndex }) => `${dataset.label}: ${dataset.texts[dataIndex]}` } },
      },
    },
  });
}

const drawCharts = () => document.querySelectorAll(".mb-bars").forEach(drawChart);
addEventListener("load", drawCharts);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", drawCharts);
