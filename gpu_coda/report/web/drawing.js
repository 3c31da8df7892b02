// What the viewer's panes share. Each is SVG, so one drawing serves the screen, paper and a saved file.
"use strict";
const FONT = "system-ui, sans-serif";
const LINE_PIXELS = 16;
const TONES = { good: "#17642e", bad: "#a3220f", unknown: "#7a5a00" };
const HALO = { stroke: "white", "stroke-width": 2.5, "stroke-linejoin": "round", "paint-order": "stroke" };
const ruler = document.createElement("canvas").getContext("2d");

// Strings among the children stay text, whatever they hold.
function svg(tag, attributes = {}, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  for (const child of children.flat()) node.append(child);
  return node;
}

const label = (x, y, text, attributes = {}) => svg("text", { x, y, "text-anchor": "middle", ...attributes }, text);
const stroke = (d, attributes = {}) => svg("path", { d, fill: "none", stroke: "black", ...attributes });
const pathThrough = (points) => `M${points.map((point) => point.map((value) => value.toFixed(1))).join("L")}`;

function textWidth(text, pixels = 12, weight = "") {
  ruler.font = `${weight} ${pixels}px ${FONT}`;
  return ruler.measureText(text).width;
}

// Centred lines from `top` down. Returns them, and where they end.
function paragraphs(texts, width, top) {
  const nodes = [];
  for (const { text, ...style } of texts) {
    const lines = [];
    for (const word of text.split(" ")) {
      const longer = `${lines.at(-1)} ${word}`;
      if (lines.length && textWidth(longer, 12, style["font-weight"]) < width - 8) lines[lines.length - 1] = longer;
      else lines.push(word);
    }
    for (const line of lines) nodes.push(label(width / 2, (top += LINE_PIXELS) - 4, `${line} `, style));
  }
  return [nodes, top];
}

// Round values between two, about so many at most, and the decimals that they need.
function roundTicks(first, last, most) {
  const [low, high] = [Math.min(first, last), Math.max(first, last)];
  const least = (high - low) / Math.max(most, 1.5);
  const step = [1, 2, 5, 10].map((factor) => factor * 10 ** Math.floor(Math.log10(least))).find((size) => size >= least);
  const values = [];
  for (let count = Math.ceil(low / step - 1e-9); count * step <= high + 1e-9 * step; count++) values.push(count * step);
  return [values, Math.max(-Math.floor(Math.log10(step) + 1e-9), 0)];
}

// Of pairs of a place and a text, from left to right, those that do not touch the one before or leave the picture.
function uncrowded(ticks, width) {
  let taken = -8;
  return ticks.filter(([x, text]) => {
    const half = textWidth(text) / 2;
    if (x - half < taken + 8 || x + half > width) return false;
    taken = x + half;
    return true;
  });
}

function colourBar({ volume, field: { scale } }, width, top) {
  if (volume.categories.length) {
    const rows = volume.categories.map((name, index) => [
      svg("rect", { x: width / 2 - 110, y: top + index * LINE_PIXELS, width: 14, height: 12, fill: colourOf(scale, index + 1) }),
      label(width / 2 - 90, top + index * LINE_PIXELS + 10, name, { "text-anchor": "start" }),
    ]);
    return [svg("g", { class: "colour-bar" }, rows.flat()), top + rows.length * LINE_PIXELS];
  }
  const length = Math.min(width - 60, 360), left = (width - length) / 2;
  const colours = data.palettes[scale.palette].full, step = length / colours.length;
  const steps = colours.map((fill, index) => svg("rect", { x: left + index * step, y: top, width: length - index * step, height: 10, fill }));
  const [values, decimals] = roundTicks(...scale.ends, 5);
  const ticks = scale.ticks.length ? scale.ticks : values.map((value) => [value, fixed(value, decimals)]);
  const placed = uncrowded(ticks.map(([value, text]) => [left + length * shareOfScale(scale, value), text]), width);
  const marks = placed.flatMap(([x, text]) => [stroke(`M${x},${top + 10}v3`), label(x, top + 25, text)]);
  return [svg("g", { class: "colour-bar" }, steps, marks, label(width / 2, top + 41, scale.label)), top + 46];
}

function stationMark([x, y]) {
  return svg("path", { d: `M${x},${y - 5}l4.5,8h-9z`, fill: "white", stroke: "black", class: "station" });
}

function eventMarks(points) {
  return stroke(points.map((point) => `${pathThrough([point])}h0.01`).join(""), { "stroke-width": 3, "stroke-linecap": "round", opacity: 0.6, class: "events" });
}

// Shores, and the user's own lines and points. `project` takes east and north to the picture.
function overlayMarks(project) {
  return data.overlays.flatMap(({ name, colour, width, lines, places }) => {
    const d = lines.map((line) => pathThrough(line.map(project))).join("");
    const halo = name ? [stroke(d, { stroke: "white", "stroke-width": 1.3 * width + 1.5, opacity: 0.7 })] : [];
    const squares = places.map(project).map(([x, y]) => svg("rect", { x: x - 3, y: y - 3, width: 6, height: 6, fill: colour, stroke: "white" }));
    return [...halo, stroke(d, { stroke: colour, "stroke-width": 1.3 * width, "data-name": name }), ...squares];
  });
}

// A whole pane. `body(top)` draws from there down, and returns its nodes and where they end. A saved pane is without
// its page, and so also says what it is of.
function framed(scene, width, title, body, saved) {
  const { volume } = scene;
  const verdict = { text: volume.verdict.text, fill: TONES[volume.verdict.tone] };
  const above = saved ? [{ text: `${data.title}: ${scene.name}`, "font-weight": "bold" }, verdict] : [];
  if (!saved && volume.verdict.tone !== "good") above.push(verdict);
  const [heading, top] = paragraphs([...above, { text: title }], width, 4);
  const [nodes, bottom] = body(top + 6);
  const [bar, barBottom] = colourBar(scene, width, bottom);
  const fading = scene.fading ? `Pale blocks are not ${volume.trust}.` : `Blocks that are not ${volume.trust} are not faded here.`;
  const key = saved ? [{ text: `${volume.trust ? fading : ""} Grey is air, or not measured. Triangles are stations, and dots are events.`.trim() }] : [];
  const named = data.overlays.filter(({ name }, index) => name && name !== data.overlays[index - 1].name);
  const legend = nodes.some((node) => node.querySelector("[data-name]")) ? named.map(({ name, colour, lines }) => ({ text: `${lines.length ? "━" : "■"} ${name}`, fill: colour })) : [];
  const [notes, height] = paragraphs([...legend, ...key], width, barBottom);
  const size = { width, height: height + 4 };
  return svg("svg", { ...size, viewBox: `0 0 ${width} ${size.height}`, "font-family": FONT, "font-size": 12, role: "img" },
    svg("rect", { ...size, fill: "white" }), heading, nodes, bar, notes);
}
