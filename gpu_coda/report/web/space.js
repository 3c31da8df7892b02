// The viewer's 3-D pane: the blocks that depart most from their reference, without perspective.
"use strict";
const MOST_BLOCKS = 2500;

// Those in view that reach `share` of the largest departure, and the least departure among them. Faded ones are left out.
function strongestBlocks({ volume, grid, window, fading, share }) {
  const found = [];
  let largest = 0;
  grid.centres[DOWN].forEach((_, down) => grid.centres[NORTH].forEach((_, north) => grid.centres[EAST].forEach((_, east) => {
    const block = [east, north, down];
    const own = blockOf(volume, grid, block);
    if (!own || (fading && own.doubtful)) return;
    const size = volume.categories.length ? 1 : Math.abs(departure(volume, own.value, down));
    largest = Math.max(largest, size);
    if (size >= share * largest) found.push({ block, size });
  })));
  const inView = ({ block }) => centreOf(grid, block).every((place, axis) => place >= window[axis][0] && place <= window[axis][1]);
  const strong = found.filter((one) => one.size >= share * largest && inView(one)).sort((a, b) => b.size - a.size);
  const every = Math.ceil(strong.length / MOST_BLOCKS);
  const blocks = volume.categories.length ? strong.filter((_, index) => index % every === 0) : strong.slice(0, MOST_BLOCKS);
  return { blocks, largest, least: every > 1 ? blocks.at(-1).size : share * largest, any: found.length > 0 };
}

function spaceTitle({ volume, grid }, { any, least }) {
  if (!any) return `No block is ${volume.trust}. Turn fading off to see the others`;
  const stretch = grid.exaggeration > 1 ? `; vertical exaggeration ×${grid.exaggeration}` : "";
  if (volume.categories.length) return `Blocks in 3-D${stretch}`;
  const by = volume.codedAsLogarithms ? `a factor of ${figures(Math.exp(least), least < 0.3 ? 3 : 2)}` : withUnit(volume, figures(least, 2));
  return `Blocks that differ from ${volume.referenceName} by ${by} or more${stretch}`;
}

// The convex hull of some points, by Andrew's monotone chain.
function hull(points) {
  const half = (sorted) => sorted.reduce((kept, point) => {
    const turns = ([a, b]) => (b[0] - a[0]) * (point[1] - a[1]) > (b[1] - a[1]) * (point[0] - a[0]);
    while (kept.length > 1 && !turns(kept.slice(-2))) kept.pop();
    return [...kept, point];
  }, []).slice(0, -1);
  const sorted = [...points].sort((a, b) => a[0] - b[0] || a[1] - b[1]);
  return [...half(sorted), ...half(sorted.reverse())];
}

function drawSpace(scene, width, saved) {
  const { grid, field, window, turn, tilt } = scene;
  const strongest = strongestBlocks(scene);
  const [cosTurn, sinTurn, cosTilt, sinTilt] = [turn, tilt].flatMap((degrees) => [Math.cos, Math.sin].map((of) => of((degrees * Math.PI) / 180)));
  const middle = window.map(([low, high]) => (low + high) / 2);
  const spans = window.map(([low, high], axis) => (high - low) * (axis === DOWN ? grid.exaggeration : 1));
  // The scale holds at every turn, so the box does not swell as it is dragged.
  const diagonal = Math.hypot(spans[EAST], spans[NORTH]);
  const height = Math.min(410, 0.7 * width);
  const perUnit = Math.min((width - 90) / diagonal, (height - 40) / (diagonal * sinTilt + spans[DOWN] * cosTilt));
  // Right, down and away, of a step east, north and down.
  const turned = ([east, north, down]) => {
    const [away, deep] = [east * sinTurn + north * cosTurn, down * grid.exaggeration];
    return [east * cosTurn - north * sinTurn, deep * cosTilt - away * sinTilt, away * cosTilt + deep * sinTilt].map((length) => length * perUnit);
  };
  const fromMiddle = (point) => turned(point.map((place, axis) => place - middle[axis]));
  const corners = [0, 1, 2, 3, 4, 5, 6, 7].map((bits) => AXES.map((axis) => (bits >> axis) & 1));
  const silhouette = hull(corners.map((sides) => turned(sides.map((side, axis) => (side - 0.5) * grid.sides[axis])).slice(0, 2)));
  let project, drawn;

  function body(top) {
    project = (point) => fromMiddle(point).slice(0, 2).map((offset, axis) => offset + [width / 2 + 15, top + height / 2][axis]);
    const shape = (block) => {
      const [x, y] = project(centreOf(grid, block));
      return `${pathThrough(silhouette.map(([right, down]) => [x + right, y + down]))}z`;
    };
    drawn = strongest.blocks.map((one) => ({ ...one, away: fromMiddle(centreOf(grid, one.block))[2] })).sort((a, b) => b.away - a.away);
    const blocks = drawn.map(({ block, size }) => svg("path", {
      d: shape(block), "data-block": block,
      fill: colourOf(field.scale, blockOf(field, grid, block)?.value ?? 0),
      "fill-opacity": (0.15 + 0.6 * (size / (strongest.largest || 1)) ** 2).toFixed(2),
    }));
    const inView = (point) => point.every((place, axis) => Math.abs(place - middle[axis]) <= (axis === DOWN ? 0.6 : 0.5) * (window[axis][1] - window[axis][0]));
    const level = (depth) => `${pathThrough([[0, 0], [1, 0], [1, 1], [0, 1]].map(([east, north]) => project([window[EAST][east], window[NORTH][north], depth])))}z`;
    const chosen = centreOf(grid, scene.block), surface = window[DOWN][0];
    const cursor = [
      stroke(pathThrough([chosen, [chosen[EAST], chosen[NORTH], surface]].map(project)), { "stroke-dasharray": "2 3" }),
      stroke(shape(scene.block), { "stroke-width": 1.5, class: "cursor" }),
    ];
    const clip = `top-${Math.round(width)}-${Number(saved)}`;
    const nodes = [
      svg("path", { d: level(window[DOWN][1]), fill: "#f1f1f1", stroke: "#999" }),
      ...boxMarks(scene, project),
      svg("g", { class: "blocks" }, blocks),
      stroke(level(surface), { stroke: "#666" }),
      svg("clipPath", { id: clip }, svg("path", { d: level(surface) })),
      svg("g", { "clip-path": `url(#${clip})` }, overlayMarks(([east, north]) => project([east, north, surface]))),
      eventMarks(data.events.filter(inView).map(project)),
      ...data.stations.places.filter(inView).map((place) => stationMark(project(place))),
      ...(saved ? [] : cursor),
    ];
    return [nodes, top + height + 4];
  }

  const reach = Math.max(...silhouette.map((offset) => Math.hypot(...offset)), 6);
  const distance = (point, at) => Math.hypot(...project(point).map((value, axis) => value - at[axis]));
  return {
    picture: framed(scene, width, spaceTitle(scene, strongest), body, saved),
    // The strongest on the line of sight, since weak ones are nearly clear.
    blockAt: (at) => strongest.blocks.find(({ block }) => distance(centreOf(grid, block), at) < 0.8 * reach)?.block,
    stationAt: (at) => data.stations.names[data.stations.places.findIndex((place) => distance(place, at) < 6)],
  };
}

// The upright edges, depths on the leftmost, and the points of the compass round the top.
function boxMarks({ window }, project) {
  const [top, bottom] = window[DOWN];
  const feet = window[EAST].flatMap((east) => window[NORTH].map((north) => [east, north]));
  const nodes = feet.map((foot) => stroke(pathThrough([top, bottom].map((depth) => project([...foot, depth]))), { stroke: "#999" }));
  const left = feet.reduce((best, foot) => (project([...foot, top])[0] < project([...best, top])[0] ? foot : best));
  const length = project([...left, bottom])[1] - project([...left, top])[1];
  const [depths, decimals] = roundTicks(top, bottom, length / 28);
  for (const depth of length > 30 ? depths : []) {
    const [x, y] = project([...left, depth]);
    nodes.push(stroke(`M${x},${y}h-4`), label(x - 6, y + 4, `${fixed(depth, decimals)} ${data.unit}`, { "text-anchor": "end", "font-size": 11 }));
  }
  const [east, north] = window.map(([low, high]) => (low + high) / 2);
  const hub = project([east, north, top]);
  const sides = { W: [window[EAST][0], north], E: [window[EAST][1], north], S: [east, window[NORTH][0]], N: [east, window[NORTH][1]] };
  for (const [letter, side] of Object.entries(sides)) {
    const [x, y] = project([...side, top]);
    const outward = 1 + 13 / (Math.hypot(x - hub[0], y - hub[1]) || 1);
    nodes.push(label(hub[0] + (x - hub[0]) * outward, hub[1] + (y - hub[1]) * outward + 4, letter, { "font-weight": "bold", fill: "#555" }));
  }
  return nodes;
}
