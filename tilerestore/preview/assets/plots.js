// Line plots against frequency, as SVG.

const PLOT = { width: 260, height: 200, left: 30, right: 10, top: 26, bottom: 36 };
const NYQUIST = 0.5;

function shape(tag, attributes = {}, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function ticks(low, high) {
  const step = [0.25, 0.5, 1, 2, 5, 10, 20, 50, 100].find((size) => (high - low) / size <= 5) ?? 500;
  const first = Math.floor(low / step);
  const count = Math.max(Math.ceil(high / step) - first, 1) + 1;
  return Array.from({ length: count }, (_, i) => (first + i) * step);
}

// `curves` maps names to values at `frequencies`, in cycles per pixel.
function plot(title, frequencies, curves) {
  const { width, height, left, right, top, bottom } = PLOT;
  const count = frequencies.filter((frequency) => frequency <= NYQUIST).length;
  const values = Object.values(curves).flatMap((curve) => curve.slice(0, count));
  const levels = ticks(Math.min(0, ...values), Math.max(1, ...values));
  const x = (frequency) => left + (frequency / NYQUIST) * (width - left - right);
  const y = (value) =>
    top + ((levels.at(-1) - value) / (levels.at(-1) - levels[0])) * (height - top - bottom);
  const label = (text, atX, atY, anchor) =>
    shape("text", { x: atX, y: atY, "text-anchor": anchor }, String(text));

  const parts = levels.flatMap((level) => [
    shape("line", { class: "grid", x1: x(0), x2: x(NYQUIST), y1: y(level), y2: y(level) }),
    label(level, left - 5, y(level) + 4, "end"),
  ]);
  for (let tenth = 0; tenth <= 5; tenth++) {
    parts.push(label(tenth / 10, x(tenth / 10), height - bottom + 15, "middle"));
  }
  parts.push(label("cycles per pixel", x(NYQUIST / 2), height - 4, "middle"));
  let key = left;
  Object.entries(curves).forEach(([name, curve], i) => {
    const points = curve.slice(0, count).map((value, j) => `${x(frequencies[j])},${y(value)}`);
    parts.push(
      shape("polyline", { class: `curve curve-${i}`, points: points.join(" ") }),
      shape("line", { class: `curve curve-${i}`, x1: key, x2: key + 16, y1: 8, y2: 8 }),
      label(name, key + 20, 12, "start"),
    );
    key += 32 + 6.5 * name.length;
  });
  const attributes = { class: "plot", viewBox: `0 0 ${width} ${height}`, role: "img" };
  return shape("svg", { ...attributes, "aria-label": title }, ...parts);
}
