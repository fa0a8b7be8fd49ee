// Paints a map or a series. A view has the position at the canvas's centre and the pixels to a unit: x, y, sx, sy.

const INK = "#1c2530", FAINT = "#dfe3e8", ACCENT = "#c2410c";
const SIDES = [[1, 0], [-1, 0], [0, -1], [0, 1], [1, -1], [1, 1], [-1, -1], [-1, 1]];
const OVER_TERRAIN = 0.8, FLAT_GROUND = 230;
const toPixel = (view, x, y) => [view.width / 2 + (x - view.x) * view.sx, view.height / 2 + (y - view.y) * view.sy];
const toPosition = (view, left, top) => [view.x + (left - view.width / 2) / view.sx, view.y + (top - view.height / 2) / view.sy];

function canvasOf(image) {
  const canvas = Object.assign(document.createElement("canvas"), { width: image.width, height: image.height });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

async function unpackTerrain({ greys, shape: [rows, columns], extent }) {
  const image = new ImageData(columns, rows);
  (await unpackArray(greys)).forEach((grey, at) => image.data.set([grey, grey, grey, grey && 255], 4 * at));
  return { picture: canvasOf(image), extent };
}

async function unpackValley({ moves, counts, origin, step, ...pen }) {
  const points = Float64Array.from(await unpackArray(moves));
  for (let at = 2; at < points.length; at++) points[at] += points[at - 2];
  return { ...pen, counts: await unpackArray(counts), points: points.map((steps, at) => origin[at % 2] + steps * step) };
}

function paintValley(context, view, { points, counts, colour, width }) {
  let at = 0;
  context.beginPath();
  for (const count of counts) {
    context.moveTo(...toPixel(view, points[at++], points[at++]));
    for (let left = count - 1; left > 0; left--) context.lineTo(...toPixel(view, points[at++], points[at++]));
  }
  Object.assign(context, { strokeStyle: colour, lineWidth: 1.5 * width, lineJoin: "round" });
  context.stroke();
}

// The cell that each point shows: the worst of the one at its centre and of those too small to have a point.
function shownCells(layout, values, raster) {
  const owners = layout.owners(raster), seen = new Uint8Array(layout.cells);
  for (let at = 0; at < owners.length; at++) if (owners[at] >= 0) seen[owners[at]] = 1;
  for (let cell = 0; cell < layout.cells; cell++) {
    if (seen[cell] || Number.isNaN(values[cell])) continue;
    const column = Math.round((layout.east(cell) - raster.x) / raster.dx);
    const row = Math.round((layout.north(cell) - raster.y) / raster.dy), at = row * raster.width + column;
    const inside = column >= 0 && column < raster.width && row >= 0 && row < raster.height;
    if (inside && (owners[at] < 0 || !(values[owners[at]] >= values[cell]))) owners[at] = cell;
  }
  return owners;
}

function paintMap(context, view, { layout, values, scale }, { terrain, valleys }, unmodelled) {
  const { width, height } = context.canvas, density = width / view.width;
  if (terrain) {
    const [west, east, south, north] = terrain.extent;
    const [left, top] = toPixel(view, west, north), [right, bottom] = toPixel(view, east, south);
    context.drawImage(terrain.picture, left, top, right - left, bottom - top);
  } else if (valleys.length) {
    context.fillStyle = "white";
    context.fillRect(0, 0, view.width, view.height);
  }
  for (const valley of valleys) paintValley(context, view, valley);
  const [x, y] = toPosition(view, 0.5 / density, 0.5 / density);
  const raster = { x, y, dx: 1 / (view.sx * density), dy: 1 / (view.sy * density), width, height };
  const word = (...bytes) => new Uint32Array(Uint8Array.from(bytes).buffer)[0];
  // Ground beyond the cells is veiled, so as not to look like ground with no hazard.
  const [veil, grey] = [150, 255].map((cover) => word(...unmodelled.match(/\w\w/g).map((pair) => parseInt(pair, 16)), cover));
  const palette = [word(255, 255, 255, terrain || valleys.length ? 0 : 255), ...scale.colours.map((each) => word(...each, terrain ? 255 * OVER_TERRAIN : 255))];
  const image = new ImageData(width, height), pixels = new Uint32Array(image.data.buffer);
  const owners = shownCells(layout, values, raster);
  for (let at = 0, last = -1, colour = veil; at < owners.length; at++) {
    if (owners[at] !== last) {
      last = owners[at];
      colour = last < 0 ? veil : Number.isNaN(values[last]) ? grey : palette[scale.classOf(values[last]) + 1];
    }
    pixels[at] = colour;
  }
  context.drawImage(canvasOf(image), 0, 0, view.width, view.height);
  return owners;
}

// The edge of one cell, as an image to lay over the map.
function outline(owners, cell, width, height) {
  const image = new ImageData(width, height), inside = (at) => owners[at] === cell;
  for (let at = owners.indexOf(cell); at >= 0; at = owners.indexOf(cell, at + 1)) {
    const near = (step) => [at - step, at + step, at - step * width, at + step * width].every(inside);
    if (!near(1)) image.data.set([0, 0, 0, 255], 4 * at);
    else if (!near(2)) image.data.set([255, 255, 255, 255], 4 * at);
  }
  return canvasOf(image);
}

function paintSeries(context, view, { layout, values, cases, scale, isLog, text, isError }) {
  const [top, bottom] = [16, view.height - 44], { edges } = scale, stretch = isLog ? Math.log10 : (value) => value;
  const [least, most] = [stretch(isLog || edges[0] <= 0 || edges.at(-1) > 1 ? edges[0] : 0), stretch(edges.at(-1))];
  const up = (value) => bottom - (bottom - top) * Math.max(0, (stretch(Math.max(value, isLog ? 0 : value)) - least) / (most - least));
  const across = (x) => toPixel(view, x, 0)[0], banded = !isError && cases._upper;
  const ticks = isLog ? edges : evenEdges(least, most, 5).filter((tick) => tick >= least && tick <= most);
  context.fillStyle = "white";
  context.fillRect(0, 0, view.width, view.height);
  context.fillStyle = FAINT;
  for (const tick of ticks) context.fillRect(0, up(tick), view.width, 1);
  for (const [colour, span] of [
    ["#f6d9c6", (cell) => banded && [up(cases._upper[cell]), up(cases._lower[cell])]],
    [ACCENT, (cell) => [up(values[cell]) - 1.5, up(values[cell]) + 1.5]],
  ]) {
    context.fillStyle = colour;
    for (let cell = 0; cell < layout.cells; cell++) {
      const left = across(layout.xEdges[cell]), wide = across(layout.xEdges[cell + 1]) - left, found = span(cell);
      const gap = wide > 30 ? 0.15 * wide : 0;
      if (found) context.fillRect(left + gap, found[0], Math.max(1, wide - 2 * gap), found[1] - found[0]);
    }
  }
  Object.assign(context, { fillStyle: INK, strokeStyle: "white", lineWidth: 3, font: "12px system-ui, sans-serif", textAlign: "left" });
  for (const tick of ticks) for (const paint of ["strokeText", "fillText"]) context[paint](text(tick), 6, up(tick) - 3);
  const [{ name, labels }] = layout.facts.axes;
  context.textAlign = "center";
  context.fillText(name, view.width / 2, view.height - 8);
  for (let cell = 0, free = 0; cell < layout.cells; cell++) {
    const middle = across(layout.east(cell));
    if (middle < free || middle > view.width) continue;
    const half = Math.min(60, context.measureText(labels[cell]).width / 2);
    if (middle - half < free || middle + half > view.width) continue;
    context.fillText(labels[cell], middle, bottom + 18, 120);
    free = middle + half + 24;
  }
}

function paintMark(context, [left, top], kind) {
  context.beginPath();
  if (kind === "site") context.arc(left, top, 4.5, 0, 2 * Math.PI);
  else for (const [across, down] of [[0, -6], [6, 0], [0, 6], [-6, 0]]) context.lineTo(left + across, top + down);
  context.closePath();
  Object.assign(context, { fillStyle: INK, strokeStyle: "white", lineWidth: 1.5 });
  context.fill();
  context.stroke();
}

// Puts each label on the first side of its mark where it covers nothing, or else hides it.
// A site's name may cover the mark of an exposed place, if it must.
function arrangeLabels(view, marks, taken) {
  const boxes = (kind) => marks.filter((mark) => mark.kind === kind).map(({ at }) => [at[0] - 5, at[1] - 5, 10, 10]);
  const inView = (left, top) => left >= 0 && top >= 0 && left <= view.width && top <= view.height;
  const clearOf = (others) => ([left, top, wide, high]) =>
    !others.some((box) => left < box[0] + box[2] && box[0] < left + wide && top < box[1] + box[3] && box[1] < top + high);
  const exposed = boxes("exposed");
  taken.push(...boxes("site"));
  for (const { label, kind, at: [left, top], size: [wide, high] } of marks) {
    const free = (inView(left, top) ? SIDES : [])
      .map(([across, down]) => [left + 7 * across + ((across - 1) * wide) / 2, top + 7 * down + ((down - 1) * high) / 2, wide, high])
      .filter(([x, y]) => inView(x, y) && inView(x + wide, y + high))
      .filter(clearOf(taken));
    const box = free.find(clearOf(exposed)) ?? (kind === "site" && free[0]);
    label.style.visibility = box ? "visible" : "hidden";
    if (!box) continue;
    taken.push(box);
    // As shares, which still hold where the map is scaled for paper.
    Object.assign(label.style, { left: `${(100 * box[0]) / view.width}%`, top: `${(100 * box[1]) / view.height}%` });
  }
}
