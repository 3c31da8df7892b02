// The viewer's map and its two sections.
"use strict";
const PLANES = {
  map: { across: EAST, up: NORTH, normal: DOWN },
  "east-section": { across: EAST, up: DOWN, normal: NORTH },
  "north-section": { across: NORTH, up: DOWN, normal: EAST },
};
const [LEFT_PIXELS, RIGHT_PIXELS] = [62, 12];
const NAME_PIXELS = 10;

// Returns the picture, and functions from a point of it to the block and the station there.
function drawPlane(scene, { across, up, normal }, width, saved) {
  const { grid, block, window } = scene;
  const span = (axis) => window[axis][1] - window[axis][0];
  const exaggeration = up === DOWN ? grid.exaggeration : 1;
  const widest = up === DOWN ? Math.max(span(EAST), span(NORTH)) : span(EAST); // the sections share a scale
  const room = width - LEFT_PIXELS - RIGHT_PIXELS;
  const perUnit = Math.min(room / widest, (up === DOWN ? 260 : 400) / (span(up) * exaggeration));
  const box = { width: span(across) * perUnit, height: span(up) * exaggeration * perUnit };
  box.x = LEFT_PIXELS + (room - box.width) / 2;
  const perUnitDown = up === DOWN ? exaggeration * perUnit : -perUnit;
  const topPlace = window[up][up === DOWN ? 0 : 1];
  const project = (point) => [box.x + (point[across] - window[across][0]) * perUnit, box.y + (point[up] - topPlace) * perUnitDown];
  const inside = ([x, y], margin = 0) => x >= box.x - margin && x <= box.x + box.width + margin && y >= box.y - margin && y <= box.y + box.height + margin;
  const centre = centreOf(grid, block);
  const near = (point) => Math.abs(point[normal] - centre[normal]) <= Math.max(span(normal) / 10, grid.sides[normal] / 2);
  let stations;

  function body(top) {
    box.y = top + 2;
    const sites = ({ places, names }) => places.map((place, index) => ({ place, name: names[index], at: project(place) }));
    stations = sites(data.stations).filter(({ place, at }) => (normal === DOWN || near(place)) && inside(at, 4));
    const places = normal === DOWN ? data.overlays.flatMap(sites).filter(({ at }) => inside(at)) : [];
    const [x, y] = project(centre);
    const [halfWidth, halfHeight] = [grid.sides[across] * perUnit, Math.abs(grid.sides[up] * perUnitDown)].map((side) => Math.max(side / 2, 3));
    const outline = `M${x - halfWidth},${y - halfHeight}H${x + halfWidth}V${y + halfHeight}H${x - halfWidth}z`;
    const cursor = [
      stroke(`M${box.x},${y}H${x - halfWidth}M${x + halfWidth},${y}H${box.x + box.width}M${x},${box.y}V${y - halfHeight}M${x},${y + halfHeight}V${box.y + box.height}`, { "stroke-dasharray": "2 3", "stroke-width": 0.7 }),
      stroke(outline, { stroke: "white", "stroke-width": 3.5 }),
      stroke(outline, { "stroke-width": 1.5, class: "cursor" }),
    ];
    const clipped = svg("svg", { ...box, viewBox: `${box.x} ${box.y} ${box.width} ${box.height}` },
      svg("rect", { ...box, fill: data.unsampled }),
      blockPaths(scene, { across, up }, project),
      normal === DOWN ? overlayMarks(project) : [],
      eventMarks(data.events.filter(near).map(project)),
      saved ? [] : cursor);
    const nodes = [
      clipped,
      svg("rect", { ...box, fill: "none", stroke: "black", class: "frame" }),
      ...stations.map(({ at }) => stationMark(at)),
      ...siteNames([...stations, ...places], box),
      ...axisTicks(scene, { across, up }, box, width),
    ];
    return [nodes, box.y + box.height + (grid.degrees ? 28 : 44)];
  }

  const kind = normal === DOWN ? "Map" : "Section";
  const stretch = exaggeration > 1 ? `, vertical exaggeration ×${exaggeration}` : "";
  return {
    picture: framed(scene, width, `${kind} at ${coordinateText(grid, normal, block)}${stretch}`, body, saved),
    blockAt: ([x, y]) => inside([x, y]) && Object.assign([...block], {
      [across]: indexAt(grid, across, window[across][0] + (x - box.x) / perUnit),
      [up]: indexAt(grid, up, topPlace + (y - box.y) / perUnitDown),
    }),
    stationAt: ([x, y]) => stations.find(({ at }) => Math.hypot(at[0] - x, at[1] - y) < 6)?.name,
    shiftOf: ([x, y]) => Object.assign([0, 0, 0], { [across]: x / perUnit, [up]: y / perUnitDown }),
  };
}

// One path for each colour.
function blockPaths({ grid, field, block, window, fading }, { across, up }, project) {
  const outlines = new Map();
  const inView = (axis) => window[axis].map((place) => indexAt(grid, axis, place));
  const [[firstColumn, lastColumn], [firstRow, lastRow]] = [across, up].map(inView);
  const corner = (column, row) => {
    const place = (axis, index) => grid.limits[axis][0] + index * grid.sides[axis];
    return project({ [across]: place(across, column), [up]: place(up, row) }).map((value) => value.toFixed(2));
  };
  const at = [...block];
  for (at[up] = firstRow; at[up] <= lastRow; at[up]++) {
    for (at[across] = firstColumn; at[across] <= lastColumn; at[across]++) {
      const found = blockOf(field, grid, at);
      if (!found) continue;
      const colour = colourOf(field.scale, found.value, fading && found.doubtful);
      const [[left, bottom], [right, top]] = [corner(at[across], at[up]), corner(at[across] + 1, at[up] + 1)];
      outlines.set(colour, `${outlines.get(colour) ?? ""}M${left},${bottom}H${right}V${top}H${left}z`);
    }
  }
  // The thin edges close the seams that a printer would leave.
  const paths = [...outlines].map(([colour, d]) => svg("path", { d, fill: colour, stroke: colour }));
  return svg("g", { class: "blocks", "stroke-width": 0.5, "shape-rendering": "crispEdges" }, paths);
}

// As many as fit without covering another name or a site.
function siteNames(sites, box) {
  const taken = sites.map(({ at: [x, y] }) => [x - 4, y - 4, x + 4, y + 3]);
  const free = ([left, top, right, bottom]) =>
    left > box.x && right < box.x + box.width && top > box.y && bottom < box.y + box.height &&
    !taken.some((other) => left < other[2] && right > other[0] && top < other[3] && bottom > other[1]);
  const nodes = [];
  for (const { at: [x, y], name } of sites) {
    if (!name || nodes.length === 40) continue;
    const [length, height] = [textWidth(name, NAME_PIXELS) + 3, NAME_PIXELS + 5];
    const corners = [[x + 4, y - height], [x + 4, y], [x - 4 - length, y - height], [x - 4 - length, y]];
    const room = corners.map(([left, top]) => [left, top, left + length, top + height]).find(free);
    if (!room) continue;
    taken.push(room);
    nodes.push(label(room[0] + length / 2, room[3] - 4, name, { "font-size": NAME_PIXELS, class: "site-name", ...HALO }));
  }
  return nodes;
}

// Degrees are those along the bottom and the left edges of a map, and along a section.
function axisTicks({ grid, block, window }, { across, up }, box, width) {
  function ticks(axis, most) {
    const start = up === NORTH ? window.map(([low]) => low) : centreOf(grid, block);
    const inDegrees = grid.degrees && axis !== DOWN;
    const [first, last] = window[axis].map((place) => (inDegrees ? degreesAt(grid, axis, { ...start, [axis]: place }) : place));
    const [values, decimals] = roundTicks(first, last, most);
    return values.map((value) => [(value - first) / (last - first), inDegrees ? degreesText(axis, value, decimals) : fixed(value, decimals)]);
  }
  const bottom = box.y + box.height;
  const title = (axis) => `${AXIS_NAMES[axis]} (${data.unit})`;
  const along = uncrowded(ticks(across, box.width / 70).map(([share, text]) => [box.x + share * box.width, text]), width);
  const nodes = along.flatMap(([x, text]) => [stroke(`M${x},${bottom}v4`), label(x, bottom + 17, text, { class: "tick" })]);
  for (const [share, text] of ticks(up, box.height / 32)) {
    const y = up === DOWN ? box.y + share * box.height : bottom - share * box.height;
    nodes.push(stroke(`M${box.x},${y}h-4`), label(box.x - 6, y + 4, text, { "text-anchor": "end", class: "tick" }));
  }
  if (!grid.degrees) nodes.push(label(box.x + box.width / 2, bottom + 33, title(across)));
  if (!grid.degrees || up === DOWN) {
    nodes.push(label(0, 0, title(up), { transform: `translate(${box.x - 48},${box.y + box.height / 2}) rotate(-90)` }));
  }
  return nodes;
}
