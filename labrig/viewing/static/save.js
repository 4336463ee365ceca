// Saves a plot for a paper, black on white whatever the page's theme, and its numbers.
"use strict";

// In pixels. At 120 mm wide the text is 8.5 pt high, and in one column of a journal still 6 pt.
const PAPER = { width: 480, height: 320, widthMm: 120 };
const PNG_PIXELS_PER_INCH = 600;
const PAPER_FONT = "Arial, Helvetica, sans-serif";
const LEGEND_LINE = 17;

function download(blob, title, suffix) {
  const stem = title.replace(/[^\p{L}\p{N}]+/gu, "-").replace(/^-|-$/g, "").slice(0, 80).toLowerCase();
  const link = Object.assign(document.createElement("a"), { href: URL.createObjectURL(blob), download: `${stem || "plot"}.${suffix}` });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

// Returns its height.
function drawLegend(svg, keyed, scale) {
  const ruler = Object.assign(document.createElement("canvas").getContext("2d"), { font: `12px ${PAPER_FONT}` });
  let [x, y] = [MARGIN.left, 4];
  for (const series of keyed) {
    const width = 38 + ruler.measureText(series.name).width;
    if (x > MARGIN.left && x + width > PAPER.width) [x, y] = [MARGIN.left, y + LEGEND_LINE];
    const key = element(svg, "g", { transform: `translate(${x} ${y})` });
    paintKey(key, series, scale);
    element(key, "text", { x: 26, y: 10, "font-size": 12 }, series.name);
    x += width;
  }
  return keyed.length ? y + LEGEND_LINE - 4 : 0;
}

// The title is left to the paper's caption, and is only in the file's metadata.
function paperSvg(content, keyed) {
  const svg = element(document.createDocumentFragment(), "svg", { color: "#000", "font-family": PAPER_FONT });
  element(svg, "title", {}, content.title);
  element(svg, "rect", { width: "100%", height: "100%", fill: "#fff" });
  const legend = drawLegend(svg, keyed, content.scale), height = PAPER.height + legend;
  drawPlot(element(svg, "g", { transform: `translate(0 ${legend})` }), content, PAPER.width, PAPER.height);
  svg.setAttribute("viewBox", `0 0 ${PAPER.width} ${height}`);
  svg.setAttribute("width", `${PAPER.widthMm}mm`);
  svg.setAttribute("height", `${(PAPER.widthMm * height) / PAPER.width}mm`);
  // XML cannot hold control characters, which a user's names might.
  return { text: new XMLSerializer().serializeToString(svg).replace(/[\x00-\x1f]/g, " ").toWellFormed(), height };
}

async function paperPng(content, keyed) {
  const { text, height } = paperSvg(content, keyed), image = new Image();
  image.src = `data:image/svg+xml,${encodeURIComponent(text)}`;
  await image.decode();
  const width = Math.round((PAPER.widthMm / 25.4) * PNG_PIXELS_PER_INCH);
  const canvas = Object.assign(document.createElement("canvas"), { width, height: Math.round((width * height) / PAPER.width) });
  canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
  return new Promise((resolve) => canvas.toBlob(resolve));
}

// A spreadsheet would take text that starts like a formula for one.
function csvField(value) {
  return typeof value === "string" ? `"${value.replace(/^(?=\s*[=+\-@])/, "'").replaceAll('"', '""')}"` : (value ?? "");
}

// A row for each point in the range that is shown.
function csvText({ xLabel, yLabel, series, range }) {
  const extras = series.map(({ low, shade, notes, y }) => ({
    ...(low && { [`Lower edge: ${yLabel}`]: low }),
    ...(shade != null && { "Colour: temperature / °C": Array.isArray(shade) ? shade : y.map(() => shade) }),
    ...notes,
  }));
  const labels = [...new Set(extras.flatMap(Object.keys))];
  const shown = (x, y) => x !== null && y !== null && (!range || (x >= range[0] && x <= range[1]));
  const rows = series.flatMap(({ name, x, y }, index) =>
    y.flatMap((value, i) => (shown(x[i], value) ? [[name, x[i], value, ...labels.map((label) => extras[index][label]?.[i])]] : [])));
  // The byte-order mark tells Excel that it is UTF-8.
  return `\ufeff${[["Series", xLabel, yLabel, ...labels], ...rows].map((row) => `${row.map(csvField).join()}\r\n`).join("")}`;
}

const SAVERS = {
  SVG: (content, keyed) => download(new Blob([paperSvg(content, keyed).text], { type: "image/svg+xml" }), content.title, "svg"),
  PNG: async (content, keyed) => download(await paperPng(content, keyed), content.title, "png"),
  CSV: (content) => download(new Blob([csvText(content)], { type: "text/csv" }), content.title, "csv"),
};
