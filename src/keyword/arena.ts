// Memory for one search's typed arrays. V8 counts new ones towards a full collection of the app's heap, which would then
// run every few searches, so the blocks are used again.

const leastBlock = 2 ** 22;
const mostSpareBytes = 48 * 2 ** 20;
const spare: ArrayBuffer[] = [];

export class Arena {
  private blocks: ArrayBuffer[] = [];
  private used = 0;

  /** Both are all zero. */
  integers(count: number): Int32Array {
    const offset = this.take(4 * count);
    return new Int32Array(this.blocks.at(-1)!, offset, count).fill(0);
  }

  floats(count: number): Float64Array {
    const offset = this.take(8 * count);
    return new Float64Array(this.blocks.at(-1)!, offset, count).fill(0);
  }

  /** Call it only when nothing can use the arrays any more. A search that fails leaves them to the garbage collector. */
  release(): void {
    for (const block of this.blocks.splice(0))
      if (spare.reduce((sum, one) => sum + one.byteLength, block.byteLength) <= mostSpareBytes) spare.push(block);
  }

  private take(bytes: number): number {
    if (this.used + bytes > (this.blocks.at(-1)?.byteLength ?? -1)) {
      const at = spare.findIndex((block) => block.byteLength >= bytes);
      this.blocks.push(at >= 0 ? spare.splice(at, 1)[0]! : new ArrayBuffer(Math.max(leastBlock, 2 * bytes)));
      this.used = 0;
    }
    this.used += 8 * Math.ceil(bytes / 8);
    return this.used - 8 * Math.ceil(bytes / 8);
  }
}
