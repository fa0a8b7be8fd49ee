// Where cells lie. Each layout can say which cell is at each point of a raster { x, y, dx, dy, width, height },
// whose x and y are those of its first point. Drawing and pointing both ask that, so they cannot disagree.

function between(edges, position) {
  const sign = Math.sign(edges.at(-1) - edges[0]);
  if (!(sign * (position - edges[0]) >= 0 && sign * (edges.at(-1) - position) >= 0)) return -1;
  let low = 0, high = edges.length - 1;
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (sign * (position - edges[middle]) >= 0) low = middle;
    else high = middle;
  }
  return low;
}

function ends(edges) {
  return [Math.min(edges[0], edges.at(-1)), Math.max(edges[0], edges.at(-1))];
}

function gridLayout({ x, y = [0], xEdges, yEdges = [-Infinity, Infinity] }, { axes }) {
  const [west, east] = ends(xEdges), [south, north] = ends(yEdges);
  return {
    cells: x.length * y.length,
    bounds: [west, south, east, north],
    xEdges,
    east: (cell) => x[cell % x.length],
    north: (cell) => y[Math.floor(cell / x.length)],
    names(cell) {
      const places = [Math.floor(cell / x.length), cell % x.length].slice(-(axes?.length ?? 0));
      return (axes ?? []).map(({ name, labels }, axis) => [name, labels[places[axis]]]);
    },
    fill(raster, owners) {
      const columns = Int32Array.from({ length: raster.width }, (_, at) => between(xEdges, raster.x + at * raster.dx));
      for (let down = 0; down < raster.height; down++) {
        const row = between(yEdges, raster.y + down * raster.dy);
        for (let at = 0; row >= 0 && at < raster.width; at++) {
          if (columns[at] >= 0) owners[down * raster.width + at] = row * x.length + columns[at];
        }
      }
    },
  };
}

function countedLayout(x, y, { bounds, counted }, fill) {
  function names(cell) {
    return counted.reduceRight((found, [name, size]) => {
      found.unshift([name, String(cell % size)]);
      cell = Math.floor(cell / size);
      return found;
    }, []);
  }
  return { cells: x.length, bounds, east: (cell) => x[cell], north: (cell) => y[cell], names, fill };
}

function meshLayout({ x, y, nodeX, nodeY, faces }, facts, geographic) {
  const { corners, onNodes } = facts, count = faces.length / corners;
  function centres(nodes) {
    return onNodes ? nodes : Float64Array.from({ length: count }, (_, face) => {
      const own = faces.subarray(face * corners, (face + 1) * corners).filter((node) => node >= 0);
      return own.reduce((sum, node) => sum + nodes[node], 0) / own.length;
    });
  }
  const across = new Float64Array(corners), down = new Float64Array(corners), crossings = new Float64Array(corners);

  function nearestCorner(sides, column, row, raster) {
    let nearest = 0, least = Infinity;
    for (let at = 0; at < sides; at++) {
      const distance = ((across[at] - column) * raster.dx) ** 2 + ((down[at] - row) * raster.dy) ** 2;
      if (distance < least) (least = distance), (nearest = at);
    }
    return nearest;
  }

  // Says whether the face reaches over the cut in a whole globe.
  function fillFace(face, turn, raster, owners) {
    let sides = 0, top = Infinity, bottom = -Infinity, cut = false;
    for (; sides < corners && faces[face * corners + sides] >= 0; sides++) {
      const node = faces[face * corners + sides];
      const turns = geographic ? Math.round((nodeX[node] - nodeX[faces[face * corners]]) / 360) : 0;
      cut ||= Math.abs(turns) > 0;
      across[sides] = (nodeX[node] + turn - 360 * turns - raster.x) / raster.dx;
      down[sides] = (nodeY[node] - raster.y) / raster.dy;
      top = Math.min(top, down[sides]);
      bottom = Math.max(bottom, down[sides]);
    }
    for (let row = Math.max(0, Math.ceil(top)); row <= bottom && row < raster.height; row++) {
      let found = 0;
      for (let one = 0, other = sides - 1; one < sides; other = one++) {
        if (down[one] > row === down[other] > row) continue;
        // From the upper end, so that two faces agree on the edge between them.
        const from = down[one] < down[other] ? one : other, to = one + other - from;
        const crossing = across[from] + ((row - down[from]) * (across[to] - across[from])) / (down[to] - down[from]);
        let at = found++;
        for (; at > 0 && crossings[at - 1] > crossing; at--) crossings[at] = crossings[at - 1];
        crossings[at] = crossing;
      }
      for (let pair = 0; pair < found; pair += 2) {
        const end = Math.min(raster.width, crossings[pair + 1]);
        for (let column = Math.max(0, Math.ceil(crossings[pair])); column < end; column++) {
          owners[row * raster.width + column] =
            onNodes ? faces[face * corners + nearestCorner(sides, column, row, raster)] : face;
        }
      }
    }
    return cut;
  }

  return countedLayout(x ?? centres(nodeX), y ?? centres(nodeY), facts, (raster, owners) => {
    for (let face = 0; face < count; face++) {
      if (fillFace(face, 0, raster, owners)) for (const turn of [-360, 360]) fillFace(face, turn, raster, owners);
    }
  });
}

// A scattered point has the ground that is nearest to it, within its reach.
function pointsLayout({ x, y, reaches }, facts) {
  return countedLayout(x, y, facts, (raster, owners) => {
    const least = new Float64Array(owners.length).fill(Infinity);
    for (let cell = 0; cell < x.length; cell++) {
      const reach = Math.max(reaches[cell], 3 * Math.abs(raster.dx));
      const span = (middle, step, size) => [
        Math.max(0, Math.ceil(middle / step - reach / Math.abs(step))),
        Math.min(size - 1, middle / step + reach / Math.abs(step)),
      ];
      const east = x[cell] - raster.x, north = y[cell] - raster.y;
      const [left, right] = span(east, raster.dx, raster.width), [top, bottom] = span(north, raster.dy, raster.height);
      for (let row = top; row <= bottom; row++) {
        for (let column = left, at = row * raster.width + left; column <= right; column++, at++) {
          const distance = (column * raster.dx - east) ** 2 + (row * raster.dy - north) ** 2;
          if (distance <= reach ** 2 && distance < least[at]) (least[at] = distance), (owners[at] = cell);
        }
      }
    }
  });
}

async function unpackLayout(packed, geographic) {
  const arrays = {}, facts = await unpackJson(packed.facts);
  for (const [name, array] of Object.entries(packed.arrays)) arrays[name] = await unpackArray(array);
  const build = { grid: gridLayout, series: gridLayout, mesh: meshLayout, points: pointsLayout }[packed.kind];
  const layout = build(arrays, facts, geographic);
  function owners(raster) {
    const found = new Int32Array(raster.width * raster.height).fill(-1);
    layout.fill(raster, found);
    return found;
  }
  return { ...layout, owners, facts, note: packed.note, isSeries: packed.kind === "series" };
}

// Gives a function from a position to its longitude and latitude as text.
async function unpackLonLat({ geographic, lattice }) {
  const text = (lon, lat, decimals) => [lon - 360 * Math.round(lon / 360), lat].map((angle) => angle.toFixed(decimals));
  if (geographic) return (x, y) => text(x, y, 5);
  if (!lattice) return null;
  const values = await unpackArray(lattice.values), { side, decimals, bounds: [west, south, east, north] } = lattice;
  return (x, y) => {
    const across = ((side - 1) * (x - west)) / (east - west), up = ((side - 1) * (y - south)) / (north - south);
    const [column, row] = [across, up].map((at) => Math.max(0, Math.min(side - 2, Math.floor(at))));
    const along = (at) => values[at] + (across - column) * (values[at + 1] - values[at]);
    const mixed = (at) => along(at) + (up - row) * (along(at + side) - along(at));
    return text(mixed(row * side + column), mixed((side + row) * side + column), decimals);
  };
}
