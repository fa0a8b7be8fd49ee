// The map that zooms: which values it shows, where it looks, and what it says of the cell that is pointed at.

const byId = (id) => document.getElementById(id);
const chosenText = (id) => byId(id).selectedOptions[0].text;
const SWITCH_OF = { years: "period" }, METRES_IN_A_DEGREE = 111195, CLOSEST = 1e6;

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

function remembered(load) {
  const known = new Map();
  return (key, ...more) => known.get(key) ?? known.set(key, load(key, ...more)).get(key);
}

// Gives a function that reads the switches, and returns the map that they ask for.
function mapChooser(atlas) {
  const layers = new Map(atlas.layers), chosenScales = new Map();
  const layoutOf = remembered((at) => unpackLayout(atlas.layouts[at], atlas.place.geographic)), mapsOf = remembered(unpackMaps);
  byId("scale").addEventListener("change", () => chosenScales.set(byId("layer").value, byId("scale").value));
  return async () => {
    const name = byId("layer").value, layer = layers.get(name), switches = layer.axes.map((axis) => SWITCH_OF[axis] ?? axis);
    const layout = await layoutOf(layer.layout), readers = [];
    for (const [ending, packed] of Object.entries(layer.cases)) readers.push([ending, await mapsOf(packed, layout.cells)]);
    if (name !== byId("layer").value) return null;

    for (const id of ["return_period", "quantile", "source"]) byId(`${id}-choice`).hidden = !switches.includes(id);
    for (const option of byId("case").options) option.hidden = option.disabled = !layer.cases[option.value];
    if (!layer.cases[byId("case").value]) byId("case").value = "";
    byId("case-choice").hidden = readers.length === 1;
    const number = switches.reduce((sum, id) => sum * byId(id).length + byId(id).selectedIndex, 0);
    const cases = Object.fromEntries(readers.map(([ending, read]) => [ending, read(number)]));
    const ending = byId("case").value, isError = ending === "_error", values = cases[ending];

    // The cases share one scale, so that they can be compared.
    const span = range(isError ? [values] : [cases[""], cases._lower ?? [], cases._upper ?? []]);
    const [low, high] = range([cases[""]]);
    const suitsLog = layer.kind === "level" ? low === 0 && !layout.isSeries : layer.kind === "chance" && high < atlas.scales.rare;
    const allowsLog = span[0] >= 0 && span[1] > 0, wanted = chosenScales.get(name) ?? (suitsLog ? "log" : "linear");
    Object.assign(byId("scale"), { disabled: !allowsLog, value: allowsLog ? wanted : "linear" });
    const isLog = byId("scale").value === "log";
    const edges = sharedEdges(layer.kind, isLog, isError ? span[1] : high, span, atlas.scales);
    const scale = colourScale(edges, atlas.ramps[isError ? "error" : layer.kind]);
    const text = layer.kind === "level" ? (value, digits = 12) => `${decimal(tidy(value, digits))} ${atlas.units}`.trim() : shareText;
    return { name, layer, layout, cases, values, ending, isError, isLog, scale, text };
  };
}

function mapTitle({ name, ending }) {
  const above = `more than ${chosenText("threshold")}`;
  const title = {
    probability: () => `Chance of ${above} in ${chosenText("period")}`,
    event_probability: () => `Chance of ${above} in one event`,
    return_level: () => `Level exceeded once in ${chosenText("return_period")}`,
    level: () => `Level exceeded with a chance of ${chosenText("quantile")} in ${chosenText("period")}`,
    source_share: () => `Of the events that give ${above}, the share from \u2068${chosenText("source")}\u2069`,
    outside_share: () => `Of the events that give ${above}, the share from beyond the runs`,
  }[name]();
  return ending ? `${title}: ${chosenText("case").toLowerCase()}` : title;
}

function legendRows({ layout, scale: { edges, colours }, text, values, cases, isError }, atlas) {
  function row(background, words, shape = "") {
    const swatch = element("span", `swatch ${shape}`);
    swatch.style.background = background;
    return element("div", "", swatch, words);
  }
  if (layout.isSeries) return [row(ACCENT, chosenText("case")), row("#f6d9c6", "Low to high case")].slice(0, cases._upper && !isError ? 2 : 1);
  // As each colour looks on level ground.
  const seen = (colour) => colour.map((part) => (atlas.terrain ? FLAT_GROUND + OVER_TERRAIN * (part - FLAT_GROUND) : part));
  const rows = colours.map((colour, at) => row(`rgb(${seen(colour)})`, `${text(edges[at])} to ${text(edges[at + 1])}`)).reverse();
  if (values.some((value) => value < edges[0] || (value === 0 && edges[0] === 0))) {
    rows.push(row("transparent", edges[0] ? `Below ${text(edges[0])}` : text(0)));
  }
  rows.push(row(atlas.scales.unmodelled, "Not modelled, or no value"));
  for (const { colour, words } of atlas.valleys) rows.push(row(colour, words, "line"));
  for (const [kind, words] of [["site", "Site"], ["exposed", "Most exposed place"]]) {
    if (atlas.marks.some((mark) => mark.kind === kind)) rows.push(row(INK, words, kind));
  }
  return rows;
}

function readout({ layout, cases, ending, text }, cell, place, lonLat) {
  if (cell < 0) return [element("p", "quiet", "Nothing is modelled here.")];
  if (cell === null) return [element("p", "quiet", `Point at ${layout.isSeries ? "the chart" : "the map"}, or tap it, for a cell's values.`)];
  const row = (key, title, words) => {
    const value = element("dd", "", words);
    value.dataset.reads = key;
    return element("div", key === `value${ending}` ? "shown" : "", element("dt", "", title), value);
  };
  const rows = [...byId("case").options].filter((option) => cases[option.value]).map((option) => {
    const value = cases[option.value][cell], title = cases._error || cases._upper ? option.text : "Value";
    return row(`value${option.value}`, title, Number.isNaN(value) ? "no value" : text(value, 5));
  });
  const x = layout.east(cell), y = layout.north(cell), where = layout.names(cell).map((pair) => row("cell", ...pair));
  if (place.placed && !place.geographic) where.push(row("x", "x", String(tidy(x, 9))), row("y", "y", String(tidy(y, 9))));
  if (lonLat) where.push(row("lon", "Longitude", lonLat(x, y)[0]), row("lat", "Latitude", lonLat(x, y)[1]));
  const coarse = layout.facts.coarse ? [element("p", "quiet", "The worst of a block of cells, centred here.")] : [];
  return [element("dl", "", ...rows), element("dl", "where", ...where), ...coarse];
}

function showScaleBar(view, place) {
  const metres = place.geographic ? METRES_IN_A_DEGREE * Math.cos((view.y * Math.PI) / 180) : place.metres;
  if (!(metres > 0)) return;
  const [length] = logEdges((metres * Math.min(140, view.width / 3)) / view.sx, [1, 2, 5], 1);
  Object.assign(byId("scale-bar"), { hidden: false, textContent: length >= 1000 ? `${length / 1000} km` : `${length} m` });
  byId("scale-bar").style.width = `${(100 * length * view.sx) / metres / view.width}%`;
}

async function startViewer(atlas) {
  const canvas = byId("canvas"), context = canvas.getContext("2d"), { place } = atlas, choose = mapChooser(atlas);
  const terrain = atlas.terrain && (await unpackTerrain(atlas.terrain)), lonLat = await unpackLonLat(place);
  const valleys = await Promise.all(atlas.valleys.map(unpackValley));
  let map = await choose(), pointed = null, painted = null, waiting = false;
  const { isSeries, bounds: [west, south, east, north] } = map.layout;
  const whole = () => ({ zoom: 1, x: (west + east) / 2, y: isSeries ? 0 : (south + north) / 2 });
  const narrowing = place.geographic ? Math.cos((whole().y * Math.PI) / 180) : 1;
  const ratio = ((east - west) * narrowing) / (north - south), isStretched = !place.placed && !(ratio > 0.2 && ratio < 5);
  let looking = whole();

  byId("viewer").hidden = false;
  byId("frame").style.aspectRatio = isStretched ? 1.6 : Math.max(0.85, Math.min(1.8, ratio));
  const marks = atlas.marks.map((mark) => {
    const label = byId("labels").appendChild(element("bdi", "", mark.name));
    const turns = place.geographic ? Math.round((mark.x - whole().x) / 360) : 0;
    return { ...mark, x: mark.x - 360 * turns, label };
  });
  for (const mark of marks) mark.size = [mark.label.offsetWidth + 1, mark.label.offsetHeight + 1];

  function view() {
    const { clientWidth: width, clientHeight: height } = canvas, { zoom, x, y } = looking;
    const across = (zoom * width) / (east - west), up = isSeries ? 1 : (zoom * height) / (north - south);
    const fitting = Math.min(across / narrowing, up);
    const [sx, sy] = isStretched ? [across, up] : [fitting * narrowing, fitting];
    return { width, height, x, y, sx, sy: place.placed ? -sy : sy };
  }

  function paint(now) {
    const density = Math.min(2, devicePixelRatio);
    Object.assign(canvas, { width: Math.round(now.width * density), height: Math.round(now.height * density) });
    context.scale(canvas.width / now.width, canvas.height / now.height);
    const owners = (isSeries ? paintSeries : paintMap)(context, now, map, { terrain, valleys }, atlas.scales.unmodelled);
    for (const mark of [...marks].reverse()) paintMark(context, (mark.at = toPixel(now, mark.x, mark.y)), mark.kind);
    showScaleBar(now, place);
    byId("frame").style.setProperty("--painted-ratio", now.width / now.height);
    const boxes = [byId("scale-bar"), byId("zoom-in").parentNode];
    arrangeLabels(now, marks, boxes.map((box) => [box.offsetLeft, box.offsetTop, box.offsetWidth, box.offsetHeight]));
    const copy = Object.assign(document.createElement("canvas"), { width: canvas.width, height: canvas.height });
    copy.getContext("2d").drawImage(canvas, 0, 0);
    return { owners, copy };
  }

  function pointedCell(now) {
    if (!pointed) return null;
    const raster = { x: pointed[0], y: isSeries ? 0 : pointed[1], dx: 1 / now.sx, dy: 1 / now.sy, width: 1, height: 1 };
    return isSeries ? between(map.layout.xEdges, raster.x) : map.layout.owners(raster)[0];
  }

  function draw() {
    const now = view();
    waiting = false;
    if (!now.width || !now.height) return;
    painted ??= paint(now);
    context.clearRect(0, 0, now.width, now.height);
    context.drawImage(painted.copy, 0, 0, now.width, now.height);
    const cell = pointedCell(now);
    if (cell === null || cell < 0) return;
    if (!isSeries) return context.drawImage(outline(painted.owners, cell, canvas.width, canvas.height), 0, 0, now.width, now.height);
    context.fillStyle = INK;
    context.fillRect(toPixel(now, map.layout.east(cell), 0)[0], 0, 1, now.height - 44);
  }

  function redraw() {
    if (!waiting) requestAnimationFrame(draw);
    waiting = true;
  }

  function read() {
    byId("readout").replaceChildren(...readout(map, pointedCell(view()), place, lonLat));
    redraw();
  }

  function look(zoom, x, y) {
    const within = (value, low, high) => Math.max(low, Math.min(high, value));
    looking = { zoom, x: within(x, west, east), y: isSeries ? 0 : within(y, south, north) };
    byId("viewer").classList.add("used");
    painted = null;
    redraw();
  }

  function show() {
    byId("map-title").textContent = mapTitle(map);
    byId("map-about").textContent = map.layer.about + (isSeries ? "" : " Ground with no colour is not thereby safe.");
    byId("map-note").textContent = map.layout.note;
    byId("legend").replaceChildren(...legendRows(map, atlas));
    painted = null;
    read();
  }

  const reset = () => look(1, whole().x, whole().y);
  listenForGestures(canvas, {
    reset,
    isWhole: () => looking.zoom === 1,
    pan: (across, down) => look(looking.zoom, looking.x - across / view().sx, looking.y - down / view().sy),
    zoom(factor, at) {
      const zoom = Math.min(CLOSEST, looking.zoom * factor), [x, y] = toPosition(view(), ...at), kept = looking.zoom / zoom;
      if (zoom <= 1) reset();
      else look(zoom, x + (looking.x - x) * kept, y + (looking.y - y) * kept);
    },
    point(at) {
      pointed = toPosition(view(), ...at);
      read();
    },
  });
  new ResizeObserver(() => ((painted = null), redraw())).observe(canvas);
  document.addEventListener("change", async () => {
    byId("viewer").ariaBusy = true;
    const chosen = await choose();
    if (!chosen) return;
    map = chosen;
    show();
    byId("viewer").classList.add("used");
    byId("viewer").ariaBusy = false;
  });
  show();
  // Where the viewer has to be coarse, the figures may be finer.
  byId("main-maps").open = Boolean(map.layout.facts.coarse) && map.layout.cells < 100_000;
}
