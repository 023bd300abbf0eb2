// The bytes of `terms.postings`. They are part of the stored format.
//
// A posting says that a chunk holds a term. It is three or four unsigned varints:
//   4 × the document's number or its gap from the one before, + 2 if it is the number itself, + 1 if a slot follows
//   the chunk's slot in its document, unless that is 0
//   2 × the term's weighted frequency, + 1 if this posting cancels an equal one
//   the chunk's length
// The first posting of a row has the number itself, so rows can be joined end to end, in any order.

/** Each posting takes four items: its document, slot, frequency and length. A negative frequency cancels. */
export type Postings = number[];

export function encodePostings(postings: Postings, from = 0, to = postings.length): Buffer {
  const bytes = Buffer.allocUnsafe((to - from) * 4);
  let size = 0;
  const write = (value: number): void => {
    let rest = value;
    for (; rest >= 128; rest = Math.floor(rest / 128)) bytes[size++] = 128 + (rest % 128);
    bytes[size++] = rest;
  };
  for (let at = from, previous = Infinity; at < to; at += 4) {
    const document = postings[at]!;
    const slot = postings[at + 1]!;
    const frequency = postings[at + 2]!;
    write((document < previous ? 4 * document + 2 : 4 * (document - previous)) + (slot > 0 ? 1 : 0));
    if (slot > 0) write(slot);
    write(frequency < 0 ? 1 - 2 * frequency : 2 * frequency);
    write(postings[at + 3]!);
    previous = document;
  }
  return bytes.subarray(0, size);
}

// Allocating for each term would take longer than decoding it.
const shared = new Float64Array(2 ** 18);

/** The result is valid only until the next call. */
export function decodePostings(bytes: Uint8Array): Float64Array {
  const most = 4 * Math.ceil(bytes.length / 3);
  const items = most <= shared.length ? shared : new Float64Array(most);
  let [at, size, document] = [0, 0, 0];
  const rest = (first: number): number => {
    let value = first - 128;
    for (let scale = 128, byte = 128; byte >= 128; scale *= 128) {
      byte = bytes[at++] ?? 0;
      value += (byte & 127) * scale;
    }
    return value;
  };
  for (; at < bytes.length; size += 4) {
    let byte = bytes[at++]!;
    const flags = byte & 3;
    document = (flags & 2 ? 0 : document) + (byte < 128 ? byte >> 2 : (rest(byte) - flags) * 0.25);
    items[size] = document;
    byte = flags & 1 ? bytes[at++]! : 0;
    items[size + 1] = byte < 128 ? byte : rest(byte);
    byte = bytes[at++]!;
    const frequency = byte < 128 ? byte : rest(byte);
    items[size + 2] = frequency & 1 ? -(frequency >> 1) : frequency >> 1;
    byte = bytes[at++]!;
    items[size + 3] = byte < 128 ? byte : rest(byte);
  }
  return items.subarray(0, size);
}

/** The postings, without each pair that cancels. */
export function netPostings(bytes: Uint8Array): Postings {
  const all = decodePostings(bytes);
  const keyOf = (at: number): string => `${all[at]} ${all[at + 1]} ${Math.abs(all[at + 2]!)} ${all[at + 3]}`;
  const cancelling = new Map<string, number>();
  const documents = new Set<number>();
  for (let at = 0; at < all.length; at += 4) {
    if (all[at + 2]! > 0) continue;
    documents.add(all[at]!);
    cancelling.set(keyOf(at), (cancelling.get(keyOf(at)) ?? 0) + 1);
  }
  const kept: Postings = [];
  for (let at = 0; at < all.length; at += 4) {
    if (all[at + 2]! < 0) continue;
    const left = documents.has(all[at]!) && cancelling.get(keyOf(at));
    if (left) cancelling.set(keyOf(at), left - 1);
    else kept.push(all[at]!, all[at + 1]!, all[at + 2]!, all[at + 3]!);
  }
  // What these cancel is in another row.
  for (const [key, left] of cancelling) {
    const [document, slot, frequency, length] = key.split(' ').map(Number);
    for (let copy = 0; copy < left; copy++) kept.push(document!, slot!, -frequency!, length!);
  }
  return kept;
}
