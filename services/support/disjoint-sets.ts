/** Disjoint sets of strings (union-find). */
export class DisjointSets {
  private readonly parents = new Map<string, string>();

  has(item: string): boolean {
    return this.parents.has(item);
  }

  /** One item that stands for all those joined with `item`. */
  find(item: string): string {
    let root = item;
    for (let up = this.parents.get(root); up !== undefined && up !== root; up = this.parents.get(root)) root = up;
    return root;
  }

  join(a: string, b: string): void {
    const [rootA, rootB] = [this.find(a), this.find(b)];
    this.parents.set(rootA, rootA);
    this.parents.set(rootB, rootA);
  }
}
