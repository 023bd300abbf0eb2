const pageBits = 10;
const pageSize = 1 << pageBits;

/** A list of 32-bit integers that lies outside the heap, and grows without being copied. */
export class IntList {
  length = 0;
  private readonly pages: Int32Array[] = [];

  get(at: number): number {
    return this.pages[at >>> pageBits]![at % pageSize]!;
  }

  /** `at` may be one past the end. */
  set(at: number, value: number): void {
    if (at >>> pageBits === this.pages.length) this.pages.push(new Int32Array(pageSize));
    this.pages[at >>> pageBits]![at % pageSize] = value;
    if (at === this.length) this.length++;
  }

  push(value: number): void {
    this.set(this.length, value);
  }
}
