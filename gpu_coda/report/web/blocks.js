// The viewer's data, from viewer.py: each block's values, and its place in words. Triples are east, north, down.
"use strict";
const data = JSON.parse(document.getElementById("viewer-data").textContent);
const [EAST, NORTH, DOWN] = [0, 1, 2];
const AXES = [EAST, NORTH, DOWN];
const AXIS_NAMES = ["East", "North", "Depth"];

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const withMinus = (text) => text.replace(/^-(?=[0.]*$)/, "").replace("-", "−");
const fixed = (value, decimals) => withMinus(value.toFixed(decimals));
const figures = (value, count = 3) => withMinus(String(Number(value.toPrecision(count))));

// A field is an image's values, or their uncertainty. Null where a block has none.
function blockOf(field, grid, [east, north, down]) {
  if (!field.blocks) field.blocks = new Uint16Array(Uint8Array.from(atob(field.codes), (letter) => letter.charCodeAt(0)).buffer);
  const code = field.blocks[(down * grid.centres[NORTH].length + north) * grid.centres[EAST].length + east];
  if (code === 0) return null;
  const coded = field.low + ((code >> 1) - 1) * field.step;
  return { value: field.codedAsLogarithms ? 10 ** coded : coded, doubtful: code % 2 === 1 };
}

// From the reference at the block's depth, as the page's sentences count an anomaly.
function departure(volume, value, down) {
  return volume.codedAsLogarithms ? Math.log(value / volume.reference[down]) : value - volume.reference[down];
}

function shareOfScale({ ends: [low, high], logarithmic }, value) {
  const place = logarithmic ? (value > 0 ? Math.log10(value) : low) : value;
  return clamp((place - low) / (high - low), 0, 1);
}

function colourOf(scale, value, pale) {
  const colours = data.palettes[scale.palette][pale ? "pale" : "full"];
  return colours[Math.min(Math.floor(shareOfScale(scale, value) * colours.length), colours.length - 1)];
}

const indexAt = (grid, axis, place) =>
  clamp(Math.floor((place - grid.limits[axis][0]) / grid.sides[axis]), 0, grid.centres[axis].length - 1);
const centreOf = (grid, block) => block.map((index, axis) => grid.centres[axis][index]);

// The longitude (EAST) or latitude (NORTH) of a point.
function degreesAt(grid, axis, point) {
  const nodes = grid.degrees[axis];
  const [[column, across], [row, up]] = [EAST, NORTH].map((along) => {
    const [low, high] = grid.limits[along];
    const place = ((point[along] - low) / (high - low)) * (nodes.length - 1);
    const node = clamp(Math.floor(place), 0, nodes.length - 2);
    return [node, place - node];
  });
  const inRow = (values) => values[column] + across * (values[column + 1] - values[column]);
  return inRow(nodes[row]) + up * (inRow(nodes[row + 1]) - inRow(nodes[row]));
}

function degreesText(axis, degrees, decimals) {
  const wrapped = degrees - 360 * Math.round(degrees / 360);
  const size = Math.abs(wrapped).toFixed(decimals);
  return `${size}°${Number(size) % 180 === 0 ? "" : ["WE", "SN"][axis][Number(wrapped > 0)]}`;
}

// In the units of the axes: such as "46.203°N", "east 12 m" or "3.5 km deep".
function coordinateText(grid, axis, block) {
  const point = centreOf(grid, block);
  if (grid.degrees && axis !== DOWN) return degreesText(axis, degreesAt(grid, axis, point), grid.degreeDecimals);
  const length = `${fixed(point[axis], grid.decimals[axis])} ${data.unit}`;
  if (axis !== DOWN) return `${AXIS_NAMES[axis].toLowerCase()} ${length}`;
  return grid.degrees && length.startsWith("−") ? `${length.slice(1)} above sea level` : `${length} deep`;
}

function placeText(grid, block) {
  return (grid.degrees ? [NORTH, EAST, DOWN] : AXES).map((axis) => coordinateText(grid, axis, block)).join(", ");
}

const ratioText = (ratio) => (ratio >= 0.1 && ratio < 10 ? fixed(ratio, 2) : figures(ratio));
const withUnit = (volume, text) => `${text} ${volume.unit}`.trim();

function valueText(volume, value) {
  return volume.categories[Math.round(value) - 1] ?? withUnit(volume, figures(value));
}

// The four lines of the readout.
function readoutOf(volume, grid, block) {
  const position = placeText(grid, block);
  const found = blockOf(volume, grid, block);
  if (!found) return { position, value: "none", uncertainty: "none", support: "grey: air, or not measured" };
  const reference = volume.reference[block[DOWN]];
  const contrast = volume.positive && Math.min(found.value, reference) > 0
    ? `, ${ratioText(found.value / reference)} times ${volume.referenceName}`
    : `, against an average of ${figures(reference)}`;
  const value = valueText(volume, found.value);
  return {
    position,
    value: volume.categories.length ? value : `${volume.subject}: ${value}${reference === 1 || reference === 0 ? "" : contrast}`,
    uncertainty: uncertaintyText(volume, grid, block, found.value),
    support: supportText(volume, found.doubtful),
  };
}

function uncertaintyText(volume, grid, block, value) {
  const size = volume.uncertainty && blockOf(volume.uncertainty, grid, block)?.value;
  if (size === null || size === undefined) {
    return volume.categories.length ? "not estimated" : "not estimated; the bootstrap of 'gpu-coda resolution' gives it";
  }
  if (!volume.uncertainty.codedAsLogarithms) return `± ${withUnit(volume, figures(size, 2))}, over resampled events`;
  const range = withUnit(volume, `${figures(value / size, 2)} to ${figures(value * size, 2)}`);
  return `a factor of ${figures(size, 2)} (${range}), at one standard deviation`;
}

function supportText(volume, doubtful) {
  if (!volume.trust) return "not tested";
  if (!doubtful) return volume.trust;
  if (volume.trust === "resolved") return "not resolved";
  return `not supported: ${volume.verdict.tone === "bad" ? "the whole image fails its test" : "the data hardly constrain this block"}`;
}
