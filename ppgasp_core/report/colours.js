// Classes of colour, and numbers as text.

function range(maps) {
  let low = Infinity, high = -Infinity;
  for (const values of maps) {
    for (const value of values) if (Number.isFinite(value)) (low = Math.min(low, value)), (high = Math.max(high, value));
  }
  return low <= high ? [low, high] : [0, 0];
}

const tidy = (value, digits = 12) => Number(value.toPrecision(digits));

function logEdges(high, steps, classes) {
  const edges = [];
  for (let power = Math.floor(Math.log10(high)) - classes; !(edges.at(-1) >= high); power++) {
    for (const step of steps) if (!(edges.at(-1) >= high)) edges.push(Number(`${step}e${power}`));
  }
  return edges.slice(-classes - 1);
}

function evenEdges(low, high, most = 9) {
  const rough = (high - low || Math.abs(high) || 1) / most, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((each) => each * power >= rough), first = Math.floor(low / step);
  const classes = Math.max(1, Math.ceil(high / step) - first);
  return Array.from({ length: classes + 1 }, (_, at) => tidy((first + at) * step));
}

function classEdges(kind, isLog, [low, high], scales) {
  if (isLog) return kind === "level" ? logEdges(high, [1, 2, 5], 8) : logEdges(high, [1, 3], scales.logClasses);
  return kind === "level" || (high > 0 && high < scales.rare) ? evenEdges(kind === "level" ? low : 0, high) : scales.chances;
}

// A wild high case must not set the scale, or the best estimate would look harmless. It gets one more class.
function sharedEdges(kind, isLog, bestHigh, [low, high], scales) {
  const all = classEdges(kind, isLog, [low, high], scales);
  const edges = bestHigh > Math.max(low, 0) ? classEdges(kind, isLog, [low, bestHigh], scales) : all;
  return high > edges.at(-1) ? [...edges, all.at(-1)] : edges;
}

// Values below the first edge, and zeros at it, are left uncoloured.
function colourScale(edges, ramp) {
  const last = edges.length - 2;
  const colours = edges.slice(1).map((_, at) => ramp[Math.round((ramp.length - 1) * (last ? at / last : 0.5))]);
  function classOf(value) {
    if (value < edges[0] || (value === 0 && edges[0] === 0)) return -1;
    let at = 0;
    while (at < last && value >= edges[at + 1]) at++;
    return at;
  }
  return { edges, colours, classOf };
}

function decimal(value) {
  return value && Math.abs(value) < 1e-6 ? value.toExponential() : String(value);
}

function shareText(share) {
  return share > 0.9995 && share < 1 ? "> 99.9%" : `${decimal(tidy(100 * share, 3))}%`;
}
