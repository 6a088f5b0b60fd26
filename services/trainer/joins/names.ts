/** What the names of columns say about the keys they refer to. */

const KEY_ENDING = /(id|key|code|ref|uuid|sk|fk|no|num|number)$/;

function plain(name: string): string {
  return name.toLowerCase().replace(/[^\p{L}\p{N}]/gu, '');
}

function singulars(table: string): string[] {
  const name = plain(table);
  return [name, name.replace(/s$/, ''), name.replace(/es$/, ''), name.replace(/ies$/, 'y')];
}

/** Every table may have a column of this name, so sharing it means nothing. */
export function isGenericName(column: string): boolean {
  return ['id', 'key', 'pk', 'uuid', 'guid', 'code', 'name', 'oid'].includes(plain(column));
}

export function looksLikeKey(column: string): boolean {
  return KEY_ENDING.test(plain(column));
}

/** As `id` or `order_id` does in `orders`. */
export function namesOwnRows(column: string, table: string): boolean {
  return isGenericName(column) || singulars(table).some((stem) => plain(column) === `${stem}id`);
}

/** How strongly `column` names the key `table.key`: the length of the matching part, or 0. */
export function nameEvidence(column: string, table: string, key: string, isSameTable: boolean): number {
  const [name, keyName] = [plain(column), plain(key)];
  const endings = singulars(table).flatMap((stem) => [stem + keyName, `${stem}id`]);
  // The table's bare name counts only as a whole, singular word: "votes" and "upvotes" hold counts.
  const lastWord = column.toLowerCase().split('_').at(-1);
  endings.push(...singulars(table).filter((stem) => stem === lastWord && !stem.endsWith('s')));
  // A short prefix often marks the owning table, as in c_custkey and o_custkey.
  const unprefixed = key.replace(/^[a-z]{1,3}_/i, '');
  for (const own of [key, unprefixed]) if (!isGenericName(own)) endings.push(plain(own));
  if (isSameTable) endings.push(`parent${keyName}`);
  return Math.max(
    0,
    ...endings.filter((ending) => ending.length > 2 && name.endsWith(ending)).map(({ length }) => length),
  );
}
