/** Lends out arrays and takes them all back at once, so that a request allocates none. */
export class ArrayPool<T extends Uint16Array | Float32Array | Float64Array> {
  private readonly shelves = new Map<number, { arrays: T[]; lent: number }>();
  private bytes = 0;

  constructor(
    private readonly create: (length: number) => T,
    private readonly mostBytes: number,
  ) {}

  take(length: number): T {
    let shelf = this.shelves.get(length);
    if (!shelf) {
      shelf = { arrays: [], lent: 0 };
      this.shelves.set(length, shelf);
    }
    if (shelf.lent === shelf.arrays.length) {
      shelf.arrays.push(this.create(length));
      this.bytes += shelf.arrays[shelf.lent].byteLength;
    }
    return shelf.arrays[shelf.lent++];
  }

  /** What one huge request needed is not kept for ever. */
  reclaim(): void {
    if (this.bytes > this.mostBytes) {
      this.shelves.clear();
      this.bytes = 0;
    }
    for (const shelf of this.shelves.values()) shelf.lent = 0;
  }
}
