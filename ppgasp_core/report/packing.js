// Reads what packing.py wrote.

async function inflated(text) {
  const letters = atob(text);
  const bytes = new Uint8Array(letters.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = letters.charCodeAt(at);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate")));
}

async function unpackJson(text) {
  return (await inflated(text)).json();
}

async function unpackArray({ kind, bytes }) {
  const Type = { f: Float64Array, i: Int32Array, u: Uint8Array }[kind];
  const planes = new Uint8Array(await (await inflated(bytes)).arrayBuffer());
  const width = Type.BYTES_PER_ELEMENT, count = planes.length / width, joined = new Uint8Array(planes.length);
  for (let plane = 0; plane < width; plane++) {
    for (let at = 0; at < count; at++) joined[at * width + plane] = planes[plane * count + at];
  }
  return new Type(joined.buffer);
}

// Gives a function from a map's number to its values.
async function unpackMaps(packed, cells) {
  const codes = await unpackArray(packed), { bits, digits, offset } = packed;
  const tens = Array.from({ length: 2 * offset }, (_, power) => 10 ** power), carried = 10 ** digits;
  function value(code) {
    if (code === 0 || code === 1) return code ? NaN : 0;
    const mantissa = Math.abs(code) % (1 << bits), power = (Math.abs(code) >> bits) - offset;
    const size = power < 0 ? mantissa / tens[-power] : mantissa * tens[power];
    // What was rounded up to a power of ten stays just below it: 99.99% is no certainty.
    return Math.sign(code) * size * (mantissa === carried ? 1 - 1e-9 : 1);
  }
  return (map) => new Float64Array(codes.subarray(map * cells, (map + 1) * cells)).map(value);
}
