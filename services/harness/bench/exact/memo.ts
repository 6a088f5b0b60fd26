/** Remembers results that are made of typed arrays, up to a number of bytes. The least recently used go first. */

function bytesOf(value: unknown): number {
  if (ArrayBuffer.isView(value)) return value.byteLength;
  if (typeof value !== 'object' || value === null) return 8;
  const parts: unknown[] = value instanceof Map ? [...value.values()] : Object.values(value);
  return parts.reduce((total: number, part) => total + bytesOf(part), 0);
}

export class Memo {
  private readonly entries = new Map<string, { readonly value: unknown; readonly bytes: number }>();
  private bytes = 0;

  constructor(private readonly maxBytes: number) {}

  get<T>(name: string): T | undefined {
    const entry = this.entries.get(name);
    // A Map keeps the order of insertion, so this moves the entry to the end.
    if (entry && this.entries.delete(name)) this.entries.set(name, entry);
    return entry?.value as T | undefined;
  }

  set<T>(name: string, value: T): T {
    this.delete(name);
    const bytes = bytesOf(value);
    for (const oldest of this.entries.keys()) {
      if (this.bytes + bytes <= this.maxBytes) break;
      this.delete(oldest);
    }
    this.entries.set(name, { value, bytes });
    this.bytes += bytes;
    return value;
  }

  once<T>(name: string, make: () => T): T {
    return this.get<T>(name) ?? this.set(name, make());
  }

  delete(name: string): void {
    this.bytes -= this.entries.get(name)?.bytes ?? 0;
    this.entries.delete(name);
  }
}
