// Frames that check themselves: a u32 number, then bytes that follow from it.

export function frame(n, length = 4 + (n % 23)) {
  const bytes = new Uint8Array(length).fill(n * 7 + length);
  new DataView(bytes.buffer).setUint32(0, n, true);
  return bytes;
}

export function numberOf({ bytes }) {
  const n = (bytes[0] | (bytes[1] << 8) | (bytes[2] << 16) | (bytes[3] << 24)) >>> 0;
  for (let at = 4; at < bytes.length; at++) {
    if (bytes[at] !== ((n * 7 + bytes.length) & 255)) throw new Error(`torn frame: ${bytes}`);
  }
  return n;
}

/** The numbers of the frames that are waiting. */
export function waiting(reader) {
  const numbers = [];
  for (let next = reader.tryReadFrame(); next !== undefined; next = reader.tryReadFrame()) numbers.push(numberOf(next));
  return numbers;
}

/** Writes frames of 8 bytes, numbered from `first`, until one does not fit. Returns the next number. */
export function fill(writer, first = 0) {
  let n = first;
  while (writer.tryWrite(frame(n, 8))) n++;
  return n;
}
