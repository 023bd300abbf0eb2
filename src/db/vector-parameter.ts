import pgvector from 'pgvector';

/** A parameter of type `vector` or `vector[]`. Each driver sends it in the best format that it can. */
export class VectorParameter {
  constructor(
    private readonly value: Float32Array | readonly Float32Array[],
    private readonly typeOid: number,
  ) {}

  toText(): string {
    const format = (vector: Float32Array): string => pgvector.toSql(Array.from(vector));
    if (this.value instanceof Float32Array) return format(this.value);
    return `{${this.value.map((vector) => `"${format(vector)}"`).join(',')}}`;
  }

  toBinary(): Buffer {
    if (this.value instanceof Float32Array) {
      const buffer = Buffer.allocUnsafe(4 + this.value.byteLength);
      writeVector(buffer, 0, this.value);
      return buffer;
    }
    const buffer = Buffer.allocUnsafe(this.value.reduce((size, vector) => size + 8 + vector.byteLength, 20));
    let offset = 0;
    // Postgres's array header: dimensions, has nulls, element type, length, lower bound.
    for (const field of [1, 0, this.typeOid, this.value.length, 1]) offset = buffer.writeUInt32BE(field, offset);
    for (const vector of this.value) {
      offset = writeVector(buffer, buffer.writeUInt32BE(4 + vector.byteLength, offset), vector);
    }
    return buffer;
  }
}

export const littleEndian = new Uint8Array(Uint16Array.of(1).buffer)[0] === 1;

// pgvector's wire format, big-endian: int16 dimensions, int16 zero, then a float32 for each element.
function writeVector(buffer: Buffer, offset: number, vector: Float32Array): number {
  const start = buffer.writeUInt32BE(vector.length * 0x10000, offset);
  const elements = buffer.subarray(start, start + vector.byteLength);
  elements.set(new Uint8Array(vector.buffer, vector.byteOffset, vector.byteLength));
  if (littleEndian) elements.swap32();
  return start + vector.byteLength;
}
