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

/** Holds one posting at a time, so that a search allocates nothing for each. */
export class PostingReader {
  document = 0;
  slot = 0;
  frequency = 0;
  length = 0;
  private at = 0;

  constructor(private readonly bytes: Uint8Array) {}

  next(): boolean {
    if (this.at >= this.bytes.length) return false;
    const flags = this.bytes[this.at]!;
    this.document = (flags & 2 ? 0 : this.document) + (this.read() - (flags & 3)) / 4;
    this.slot = flags & 1 ? this.read() : 0;
    const frequency = this.read();
    this.frequency = frequency & 1 ? -(frequency >> 1) : frequency >> 1;
    this.length = this.read();
    return true;
  }

  private read(): number {
    let value = this.bytes[this.at++]!;
    if (value < 128) return value;
    value -= 128;
    for (let scale = 128; ; scale *= 128) {
      const byte = this.bytes[this.at++] ?? 0;
      value += (byte & 127) * scale;
      if (byte < 128) return value;
    }
  }
}

/** The postings, without each pair that cancels. */
export function netPostings(bytes: Uint8Array): Postings {
  const keyOf = ({ document, slot, frequency, length }: PostingReader): string =>
    `${document} ${slot} ${Math.abs(frequency)} ${length}`;
  const cancelling = new Map<string, number>();
  const documents = new Set<number>();
  for (const posting = new PostingReader(bytes); posting.next(); ) {
    if (posting.frequency > 0) continue;
    documents.add(posting.document);
    cancelling.set(keyOf(posting), (cancelling.get(keyOf(posting)) ?? 0) + 1);
  }
  const kept: Postings = [];
  for (const posting = new PostingReader(bytes); posting.next(); ) {
    if (posting.frequency < 0) continue;
    const left = documents.has(posting.document) && cancelling.get(keyOf(posting));
    if (left) cancelling.set(keyOf(posting), left - 1);
    else kept.push(posting.document, posting.slot, posting.frequency, posting.length);
  }
  // What these cancel is in another row.
  for (const [key, left] of cancelling) {
    const [document, slot, frequency, length] = key.split(' ').map(Number);
    for (let copy = 0; copy < left; copy++) kept.push(document!, slot!, -frequency!, length!);
  }
  return kept;
}
