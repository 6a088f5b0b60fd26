/** Turns WordNet's database files, as wndb(5) and senseidx(5) lay them out, into a data folder. */
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

const SCHEMA = `
CREATE TABLE words (id integer PRIMARY KEY, letters smallint, parts smallint, sense_count smallint, uses integer);
CREATE TABLE synsets (id integer PRIMARY KEY, pos text, topic smallint, word_count smallint, link_count smallint);
CREATE TABLE senses (word_id integer REFERENCES words, synset_id integer REFERENCES synsets, rank smallint, uses integer);
CREATE TABLE links (source_id integer REFERENCES synsets, target_id integer REFERENCES synsets, kind text);
CREATE TABLE mentions (synset_id integer REFERENCES synsets, word_id integer REFERENCES words, place smallint);
CREATE INDEX ON senses (word_id);
CREATE INDEX ON senses (synset_id);
CREATE INDEX ON links (source_id);
CREATE INDEX ON links (target_id);
CREATE INDEX ON mentions (synset_id);
CREATE INDEX ON mentions (word_id);
`;

const HEADERS = {
  words: 'id,letters,parts,sense_count,uses',
  synsets: 'id,pos,topic,word_count,link_count',
  senses: 'word_id,synset_id,rank,uses',
  links: 'source_id,target_id,kind',
  mentions: 'synset_id,word_id,place',
};

type Rows = Record<keyof typeof HEADERS, string[]>;

/** Parts of speech, by their files' names, their letters in pointers and their digits in sense keys. */
const PARTS: Readonly<Record<string, string>> = {
  ...{ n: 'noun', v: 'verb', a: 'adj', s: 'adj', r: 'adv' },
  ...{ 1: 'noun', 2: 'verb', 3: 'adj', 5: 'adj', 4: 'adv' },
};

/** By a pointer symbol's first character. */
const LINK_KINDS: Readonly<Record<string, string>> = {
  '@': 'broader',
  '~': 'narrower',
  '#': 'whole',
  '%': 'part',
  ';': 'domain',
  '-': 'term',
  '+': 'derived',
  '&': 'similar',
  '!': 'opposite',
};

/** The licence stands at the head of each file, indented. */
function linesOf(folder: string, file: string): string[] {
  const lines = readFileSync(join(folder, file), 'latin1').split(/\r?\n/);
  return lines.filter((line) => line !== '' && line[0] !== ' ');
}

/** Fills words and senses, and returns each word's id. */
function addWords(folder: string, synsetIds: ReadonlyMap<string, number>, rows: Rows): Map<string, number> {
  const words = new Map<string, { id: number; senses: number; uses: number }>();
  for (const line of linesOf(folder, 'index.sense')) {
    const [key, offset, rank, uses] = line.split(' ');
    const [lemma, [part]] = key.split('%');
    const synset = synsetIds.get(PARTS[part] + offset);
    if (synset === undefined) continue;
    const word = words.get(lemma) ?? { id: words.size + 1, senses: 0, uses: 0 };
    words.set(lemma, word);
    word.senses++;
    word.uses += Number(uses);
    rows.senses.push(`${word.id},${synset},${rank},${uses}`);
  }
  for (const [lemma, { id, senses, uses }] of words) {
    rows.words.push(`${id},${lemma.length},${lemma.split('_').length},${senses},${uses}`);
  }
  return new Map([...words].map(([lemma, { id }]) => [lemma, id]));
}

/** `parts` are the parts of speech to keep. */
export function writeWordNetTables(dictionary: string, folder: string, parts: readonly string[]): void {
  const rows: Rows = { words: [], synsets: [], senses: [], links: [], mentions: [] };
  const synsets = parts.flatMap((part) => linesOf(dictionary, `data.${part}`).map((line) => ({ part, line })));
  const synsetIds = new Map(synsets.map(({ part, line }, index) => [part + line.slice(0, 8), index + 1]));
  const wordIds = addWords(dictionary, synsetIds, rows);

  for (const [index, { part, line }] of synsets.entries()) {
    const [head, gloss] = line.split(' | ');
    const fields = head.split(' ');
    const words = Number.parseInt(fields[3], 16);
    const links = Number(fields[4 + 2 * words]);
    rows.synsets.push(`${index + 1},${part},${Number(fields[1])},${words},${links}`);
    for (let link = 0, at = 5 + 2 * words; link < links; link++, at += 4) {
      const target = synsetIds.get(PARTS[fields[at + 2]] + fields[at + 1]);
      if (target) rows.links.push(`${index + 1},${target},${LINK_KINDS[fields[at][0]] ?? 'other'}`);
    }
    // Examples follow the definition, in quotes. Short words are mostly articles and prepositions.
    const definition = gloss.split('"')[0].toLowerCase();
    for (const [place, word] of (definition.match(/[a-z]{4,}/g) ?? []).entries()) {
      if (wordIds.has(word)) rows.mentions.push(`${index + 1},${wordIds.get(word)},${place + 1}`);
    }
  }

  writeFileSync(join(folder, 'schema.sql'), SCHEMA);
  for (const [table, header] of Object.entries(HEADERS)) {
    writeFileSync(join(folder, `${table}.csv`), `${header}\n${rows[table as keyof Rows].join('\n')}\n`);
  }
}
