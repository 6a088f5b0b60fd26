/** Shortens statements for a list, so that those that begin alike can still be told apart. */

const GAP = ' ... ';

function sharedLength(a: string, b = ''): number {
  let length = 0;
  while (length < a.length && a[length] === b[length]) length++;
  return length;
}

function cut(text: string, width: number): string {
  const characters = [...text];
  return characters.length > width ? `${characters.slice(0, width - 3).join('')}...` : text;
}

/** Returns the preview of any of `texts`: its beginning, or that and the first words that set it apart from the rest. */
export function previewsOf(texts: readonly string[], width: number): (text: string) => string {
  const sorted = [...new Set(texts)].sort();
  const places = new Map(sorted.map((text, i) => [text, i]));
  return (text) => {
    const place = places.get(text) ?? Number.NaN;
    const shared = Math.max(sharedLength(text, sorted[place - 1]), sharedLength(text, sorted[place + 1]));
    if (text.length <= width || shared < 0.75 * width) return cut(text, width);
    const head = [...text].slice(0, Math.floor(width / 4)).join('');
    const lead = Math.floor(width / 5);
    const wordStart = text.indexOf(' ', shared - lead) + 1;
    const from = wordStart > 0 && wordStart <= shared ? wordStart : shared - lead;
    return cut(head + GAP + text.slice(from), width);
  };
}
