// The report's viewer. Its data come from viewer.py. Triples are east, north, down.
"use strict";
const data = JSON.parse(document.getElementById("viewer-data").textContent);
const element = (id) => document.getElementById(id);
const sliders = ["east", "north", "depth"].map(element);
const titles = ["East", "North", "Depth"].map((name) => `${name} (${data.unit})`);
const mostNames = 20;
const options = { responsive: true, displaylogo: false, showSendToCloud: false };
const planes = [
  { id: "map", across: 0, up: 1, normal: 2 },
  { id: "east-section", across: 0, up: 2, normal: 1 },
  { id: "north-section", across: 1, up: 2, normal: 0 },
];

function fillSelect(select, names) {
  const before = select.value;
  select.replaceChildren(...names.map((name) => new Option(name, name)));
  if (names.includes(before)) select.value = before;
}

function currentVolume() {
  const volume = data.methods[element("method").value][element("band").value];
  volume.blocks ??= new Uint16Array(Uint8Array.from(atob(volume.codes), (letter) => letter.charCodeAt(0)).buffer);
  return volume;
}

// The value of a block, or null. `doubtful` picks the blocks that the mask fades, instead of the rest.
function valueAt(volume, [east, north, down], doubtful = false) {
  const code = volume.blocks[(down * volume.axes[1].length + north) * volume.axes[0].length + east];
  const faded = element("mask").checked && code % 2 === 1;
  if (code === 0 || faded !== doubtful) return null;
  const coded = volume.low + ((code >> 1) - 1) * volume.step;
  return volume.codedAsLogarithms ? 10 ** coded : coded;
}

// Plotly's colours are linear, so a logarithmic scale is given the log10.
function onScale(volume, value) {
  if (!volume.logarithmic || value === null) return value;
  return value > 0 ? Math.log10(value) : volume.range[0];
}

// A trace of its own, since Plotly gives no colour bar to a slice that is all faded.
function colourBar(volume) {
  const ticks = volume.ticks.places.length ? { tickvals: volume.ticks.places, ticktext: volume.ticks.texts } : {};
  const colorbar = { title: { text: volume.label, side: "right" }, thickness: 14, ...ticks };
  const [cmin, cmax] = volume.range;
  const marker = { color: [cmin], cmin, cmax, colorscale: volume.colours, colorbar, showscale: true, size: 0.01 };
  return { type: "scatter", mode: "markers", x: [volume.axes[0][0]], y: [volume.axes[1][0]], hoverinfo: "skip", marker };
}

// Degrees where the survey has them.
function labels(axis, title) {
  return data.degrees[axis] ?? { title: { text: title } };
}

function drawPlane(volume, { id, across, up, normal }) {
  const at = sliders.map((slider) => Number(slider.value));
  const limits = (axis) => [volume.axes[axis][0] - volume.sides[axis] / 2, volume.axes[axis].at(-1) + volume.sides[axis] / 2];
  const layer = (doubtful) => {
    const values = volume.axes[up].map((_, row) => volume.axes[across].map((_, column) =>
      valueAt(volume, Object.assign([...at], { [across]: column, [up]: row }), doubtful)));
    return {
      type: "heatmap", colorscale: volume.colours, zmin: volume.range[0], zmax: volume.range[1], hoverongaps: false,
      x0: volume.axes[across][0], dx: volume.sides[across], y0: volume.axes[up][0], dy: volume.sides[up],
      z: values.map((row) => row.map((value) => onScale(volume, value))), customdata: values,
      opacity: doubtful ? 0.25 : 1, showscale: false,
      hovertemplate: `%{x:.4~g}, %{y:.4~g} ${data.unit}: <b>%{customdata:.4g}</b>${doubtful ? ` (${volume.doubt})` : ""}<extra></extra>`,
    };
  };
  const stations = {
    type: "scatter", mode: normal === 2 && data.stations.names.length <= mostNames ? "markers+text" : "markers",
    x: data.stations.places[across], y: data.stations.places[up], text: data.stations.names,
    textposition: "top center", textfont: { size: 9, color: "black", shadow: "auto" },
    hoverinfo: "text", marker: { symbol: "triangle-up", size: 9, color: "white", line: { color: "black", width: 1 } },
  };
  const shores = { type: "scatter", mode: "lines", x: data.shores[0], y: data.shores[1], hoverinfo: "skip", line: { color: "#222", width: 1 } };
  const line = { type: "line", line: { width: 1, dash: "dot", color: "black" } };
  const span = (axis) => volume.axes[axis].length * volume.sides[axis];
  const exaggeration = up === 2 ? Math.ceil((0.22 * Math.max(span(0), span(1))) / span(2)) : 1;
  const upTitle = exaggeration > 1 ? `${titles[up]}, exaggerated ×${exaggeration}` : titles[up];
  const [x, y] = [across, up].map((axis) => volume.axes[axis][at[axis]]);
  return Plotly.react(id, [layer(false), layer(true), stations, ...(normal === 2 ? [shores, colourBar(volume)] : [])], {
    margin: { l: 55, r: 10, t: 25, b: 45 }, showlegend: false, plot_bgcolor: "#c8c8c8",
    xaxis: { ...labels(across, titles[across]), range: limits(across), constrain: "domain", showgrid: false, zeroline: false },
    yaxis: {
      ...labels(up, upTitle), range: up === 2 ? limits(up).reverse() : limits(up),
      scaleanchor: "x", scaleratio: exaggeration, constrain: "domain", showgrid: false, zeroline: false,
    },
    shapes: [{ ...line, x0: x, x1: x, y0: limits(up)[0], y1: limits(up)[1] }, { ...line, y0: y, y1: y, x0: limits(across)[0], x1: limits(across)[1] }],
  }, options);
}

// To a fifth of a block, or finer.
function rounded(place, side) {
  return Number(place.toFixed(Math.max(Math.ceil(-Math.log10(side / 5)), 0))) + 0;
}

function drawSlices() {
  const volume = currentVolume();
  const degrees = [volume.longitudes, volume.latitudes];
  sliders.forEach((slider, axis) => {
    const place = degrees[axis] ? ` (${degrees[axis][slider.value].toFixed(3)}°)` : "";
    element(`${slider.id}-value`).textContent = `${rounded(volume.axes[axis][slider.value], volume.sides[axis])} ${data.unit}${place}`;
  });
  return Promise.all(planes.map((plane) => drawPlane(volume, plane)));
}

function drawSpace() {
  const volume = currentVolume();
  const centre = volume.centre, half = volume.range[1] - centre;
  const strong = [];
  volume.axes[2].forEach((z, down) => volume.axes[1].forEach((y, north) => volume.axes[0].forEach((x, east) => {
    const value = valueAt(volume, [east, north, down]);
    const shade = onScale(volume, value);
    if (value !== null && (volume.categorical || Math.abs(shade - centre) >= 0.4 * half)) strong.push([x, y, z, shade, value]);
  })));
  const shown = strong.sort((a, b) => Math.abs(b[3] - centre) - Math.abs(a[3] - centre)).slice(0, 4000);
  const column = (index) => shown.map((row) => row[index]);
  const points = (sites, name, marker) => ({
    type: "scatter3d", mode: "markers", name, marker, text: sites.names, hoverinfo: "text",
    x: sites.places[0], y: sites.places[1], z: sites.places[2],
  });
  const axis = (index) => {
    const range = [volume.axes[index][0] - volume.sides[index], volume.axes[index].at(-1) + volume.sides[index]];
    return { title: { text: titles[index] }, range: index === 2 ? range.reverse() : range };
  };
  const spans = volume.axes.map((centres, index) => (centres.length + 1) * volume.sides[index]);
  const [x, y, z] = spans.map((span) => (1.3 * span) / Math.max(...spans));
  return Plotly.react("space", [
    {
      type: "scatter3d", mode: "markers", name: "strongest blocks", x: column(0), y: column(1), z: column(2),
      customdata: column(4), hovertemplate: "%{customdata:.4g}<extra></extra>",
      marker: { symbol: "square", size: 4, opacity: 0.6, color: column(3), cmin: volume.range[0], cmax: volume.range[1], colorscale: volume.colours },
    },
    points(data.stations, "stations", { symbol: "diamond", size: 5, color: "#17642e" }),
    points(data.events, "events", { size: 2, color: "black" }),
  ], {
    margin: { l: 0, r: 0, t: 0, b: 0 }, uirevision: "kept", legend: { x: 0, y: 1 },
    scene: { xaxis: axis(0), yaxis: axis(1), zaxis: axis(2), aspectmode: "manual", aspectratio: { x, y, z }, camera: { eye: { x: 1.1, y: -2.1, z: 1 } } },
  }, options);
}

function showVolume(start) {
  fillSelect(element("band"), Object.keys(data.methods[element("method").value]));
  const volume = currentVolume();
  sliders.forEach((slider, axis) => {
    slider.max = volume.axes[axis].length - 1;
    if (start) slider.value = volume.start[axis];
  });
  element("mask").disabled = !volume.tested;
  element("mask-note").textContent = volume.tested ? "" : "(not tested)";
  return Promise.all([drawSlices(), drawSpace()]);
}

fillSelect(element("method"), Object.keys(data.methods));
element("method").value = data.first.method;
fillSelect(element("band"), Object.keys(data.methods[data.first.method]));
element("band").value = data.first.band;
for (const id of ["method", "band", "mask"]) element(id).addEventListener("change", () => showVolume(false));
for (const slider of sliders) slider.addEventListener("input", drawSlices);
showVolume(true).then(() => {
  for (const { id, across, up } of planes) {
    element(id).on("plotly_click", ({ points: [point] }) => {
      const volume = currentVolume();
      for (const [axis, place] of [[across, point.x], [up, point.y]]) {
        sliders[axis].value = Math.round((place - volume.axes[axis][0]) / volume.sides[axis]);
      }
      drawSlices();
    });
  }
  element("viewer").dataset.ready = "yes";
});
