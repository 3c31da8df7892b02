// The viewer's state and its controls. Both the controls and the panes are set from the state, so they cannot disagree.
"use strict";
const element = (id) => document.getElementById(id);
const SLIDERS = ["east", "north", "depth"];
const PANES = [...Object.keys(PLANES), "space"];
const STORE = `gpu-coda ${location.pathname}`;
const MOST_ZOOM = 16;
const SAVED_PIXELS = 620, SAVED_SHARPNESS = 3;
const panes = {};

// `place` is a point, and not a block, since images may be on different grids. `middle` is that of the zoomed view.
const state = { ...data.first, colours: "value", mask: true, share: 50, zoom: 1, turn: 25, tilt: 25 };
state.place = state.middle = data.methods[state.method][state.band].start;

// Back and Reload return to the same view. A browser may refuse storage, and the report may have been made anew.
function restore() {
  try {
    const stored = JSON.parse(sessionStorage.getItem(STORE));
    if (data.methods[stored.method][stored.band]) Object.assign(state, stored);
  } catch {}
}

function store() {
  try {
    sessionStorage.setItem(STORE, JSON.stringify(state));
  } catch {}
}

// All that the panes draw from.
function currentScene() {
  const volume = data.methods[state.method][state.band];
  const grid = data.grids[volume.grid];
  const field = (state.colours === "uncertainty" && volume.uncertainty) || volume;
  const window = grid.limits.map(([low, high], axis) => {
    const half = Math.min(Math.max((high - low) / state.zoom, 3 * grid.sides[axis]), high - low) / 2;
    const middle = clamp(state.middle[axis], low + half, high - half);
    return [middle - half, middle + half];
  });
  const block = AXES.map((axis) => indexAt(grid, axis, state.place[axis]));
  const fading = state.mask && field === volume;
  return { volume, grid, field, window, block, fading, name: `${state.method}, ${state.band}`, share: state.share / 100, turn: state.turn, tilt: state.tilt };
}

function drawPane(id, scene, width, saved = false) {
  return id in PLANES ? drawPlane(scene, PLANES[id], width, saved) : drawSpace(scene, width, saved);
}

function setOptions(id, names) {
  if (String([...element(id).options].map((option) => option.value)) !== String(names)) {
    element(id).replaceChildren(...names.map((name) => new Option(name, name)));
  }
  element(id).value = state[id];
}

function showControls({ volume, grid, field, block }) {
  setOptions("method", Object.keys(data.methods));
  setOptions("band", Object.keys(data.methods[state.method]));
  Object.assign(element("colours"), { value: field === volume ? "value" : "uncertainty", disabled: !volume.uncertainty });
  Object.assign(element("mask"), { checked: state.mask, disabled: !volume.trust || field !== volume });
  SLIDERS.forEach((id, axis) => {
    const text = coordinateText(grid, axis, block);
    Object.assign(element(id), { max: grid.centres[axis].length - 1, value: block[axis] });
    element(id).setAttribute("aria-valuetext", text);
    element(`${id}-value`).textContent = text;
  });
  element("share").value = state.share;
  element("share-value").textContent = `from ${state.share}% of the strongest`;
}

function show(ids = PANES) {
  const scene = currentScene();
  const { volume, grid, block } = scene;
  showControls(scene);
  const advice = volume.verdict.tone === "bad" && volume.trust ? " Do not interpret it." : "";
  Object.assign(element("verdict"), { textContent: `${scene.name}. ${volume.verdict.text}.${advice}`, className: volume.verdict.tone });
  for (const [id, text] of Object.entries(readoutOf(volume, grid, block))) {
    if (element(id).textContent !== text) element(id).textContent = text;
  }
  for (const id of ids) {
    panes[id] = drawPane(id, scene, Math.max(element(id).clientWidth, 280));
    element(id).replaceChildren(panes[id].picture);
  }
  store();
}

function change(changes, ids) {
  Object.assign(state, changes);
  const bands = Object.keys(data.methods[state.method]);
  if (!bands.includes(state.band)) state.band = bands[0];
  show(ids);
}

// The view follows a block that would leave it.
function choose(block) {
  const { grid, window } = currentScene();
  const place = centreOf(grid, block.map((index, axis) => clamp(index, 0, grid.centres[axis].length - 1)));
  const middle = window.map(([low, high], axis) => (place[axis] > low && place[axis] < high ? (low + high) / 2 : place[axis]));
  change({ place, middle });
}

const zoomBy = (factor) => change({ zoom: clamp(state.zoom * factor, 1, MOST_ZOOM), middle: state.place });
const turnBy = (turn, tilt) => change({ turn: (state.turn + turn) % 360, tilt: clamp(state.tilt + tilt, 0, 90) }, ["space"]);

function onKey(id, event) {
  if (event.altKey || event.ctrlKey || event.metaKey) return;
  const zoom = { "+": 2, "=": 2, "-": 0.5, 0: 0 }[event.key];
  const step = { ArrowRight: [1, 0, 0], ArrowLeft: [-1, 0, 0], ArrowUp: [0, 1, 0], ArrowDown: [0, -1, 0], PageUp: [0, 0, 1], PageDown: [0, 0, -1] }[event.key];
  if (zoom !== undefined) zoomBy(zoom);
  else if (step && id in PLANES) {
    const { block } = currentScene();
    Object.values(PLANES[id]).forEach((axis, index) => (block[axis] += axis === DOWN ? -step[index] : step[index]));
    choose(block);
  } else if (step && !step[2]) turnBy(-10 * step[0], -10 * step[1]);
  else return;
  event.preventDefault();
}

// In the picture's own pixels.
function pointOf(id, { clientX, clientY }) {
  const { picture } = panes[id];
  const box = picture.getBoundingClientRect();
  return [clientX - box.left, clientY - box.top].map((offset) => (offset * picture.viewBox.baseVal.width) / box.width);
}

function hover(id, event) {
  const { volume, grid } = currentScene();
  const point = pointOf(id, event), tip = element("hover");
  const [block, station] = [panes[id].blockAt(point), panes[id].stationAt(point)];
  const found = block && blockOf(volume, grid, block);
  const value = found ? valueText(volume, found.value) + (found.doubtful ? ` (not ${volume.trust})` : "") : "no value";
  tip.textContent = [...(block ? [value, placeText(grid, block)] : []), ...(station ? [`station ${station}`] : [])].join("\n");
  tip.hidden = !tip.textContent;
  tip.style.left = `${Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 20)}px`;
  tip.style.top = `${event.clientY + 16}px`;
}

// A finger on a slice is left to the browser, so a swipe scrolls the page. Only its tap counts.
function listenTo(id) {
  const pane = element(id);
  let last = null, dragged = false;
  pane.addEventListener("keydown", (event) => onKey(id, event));
  pane.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    [last, dragged] = [pointOf(id, event), false];
    pane.setPointerCapture(event.pointerId);
  });
  pane.addEventListener("pointermove", (event) => {
    if (!last) return event.pointerType === "mouse" && hover(id, event);
    const point = pointOf(id, event), moved = [point[0] - last[0], point[1] - last[1]];
    if (!dragged && Math.hypot(...moved) < (event.pointerType === "mouse" ? 4 : 10)) return;
    // The start of a swipe may arrive before the browser takes it over to scroll.
    if (!dragged && event.pointerType === "touch" && Math.abs(moved[1]) >= Math.abs(moved[0])) return (last = null);
    [last, dragged, element("hover").hidden] = [point, true, true];
    if (id === "space") turnBy(-moved[0] / 2, moved[1] / 2);
    else if (event.pointerType === "mouse") {
      const shift = panes[id].shiftOf(moved);
      change({ middle: currentScene().window.map(([low, high], axis) => (low + high) / 2 - shift[axis]) });
    }
  });
  pane.addEventListener("pointerup", (event) => {
    const block = last && !dragged && panes[id].blockAt(pointOf(id, event));
    last = null;
    if (block) choose(block);
  });
  pane.addEventListener("pointercancel", () => (last = null));
  pane.addEventListener("pointerleave", () => (element("hover").hidden = true));
}

async function save(id, kind) {
  const scene = currentScene();
  const { picture } = drawPane(id, scene, SAVED_PIXELS, true);
  let content = new Blob([new XMLSerializer().serializeToString(picture)], { type: "image/svg+xml" });
  if (kind === "png") {
    const image = Object.assign(new Image(), { src: URL.createObjectURL(content) });
    await image.decode();
    const [width, height] = [image.width, image.height].map((pixels) => pixels * SAVED_SHARPNESS);
    const canvas = Object.assign(document.createElement("canvas"), { width, height });
    canvas.getContext("2d").drawImage(image, 0, 0, width, height);
    content = await new Promise((resolve) => canvas.toBlob(resolve));
  }
  const place = id in PLANES ? coordinateText(scene.grid, PLANES[id].normal, scene.block) : "";
  const parts = [scene.volume.stem, scene.field === scene.volume ? "" : "uncertainty", id, place.replace("−", "-").replace(/[ °]/g, "")];
  Object.assign(document.createElement("a"), { href: URL.createObjectURL(content), download: `${parts.filter(Boolean).join("_")}.${kind}` }).click();
}

for (const id of ["method", "band", "colours"]) element(id).addEventListener("change", ({ target }) => change({ [id]: target.value }));
element("mask").addEventListener("change", ({ target }) => change({ mask: target.checked }));
element("share").addEventListener("input", ({ target }) => change({ share: Number(target.value) }, ["space"]));
for (const id of SLIDERS) element(id).addEventListener("input", () => choose(SLIDERS.map((name) => Number(element(name).value))));
for (const [id, factor] of Object.entries({ "zoom-in": 2, "zoom-out": 0.5, "zoom-all": 0 })) element(id).addEventListener("click", () => zoomBy(factor));
element("strongest").addEventListener("click", () => {
  const { volume, grid } = currentScene();
  choose(volume.start.map((place, axis) => indexAt(grid, axis, place)));
});
for (const button of document.querySelectorAll("[data-pane]")) button.addEventListener("click", () => save(button.dataset.pane, button.value));
PANES.forEach(listenTo);

restore();
show();
// A browser may put back a control's earlier value after this script has run.
addEventListener("pageshow", () => setTimeout(() => showControls(currentScene())));
let drawnWidth = element("map").clientWidth;
addEventListener("resize", () => {
  if (element("map").clientWidth !== drawnWidth) show();
  drawnWidth = element("map").clientWidth;
});
element("viewer").dataset.ready = "yes";
