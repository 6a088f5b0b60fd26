/**
 * Questions about WordNet on which PostgreSQL misjudges. It takes a filter to be independent of a row's number of
 * partners, but much-used words are in many definitions, and general concepts have many links.
 */
import { Random } from '../../support/random.js';

type Between = (least: number, most: number) => number;

const TEMPLATES: readonly ((between: Between) => string)[] = [
  // Short words on one topic that are defined with common words.
  (between) => `SELECT count(*) FROM words w, mentions m, synsets s, senses se, words d
    WHERE m.word_id = w.id AND s.id = m.synset_id AND se.synset_id = s.id AND d.id = se.word_id
    AND w.uses >= ${between(20, 120)} AND w.sense_count >= ${between(2, 6)} AND w.parts = 1
    AND s.topic = ${between(4, 40)} AND d.letters <= ${between(6, 12)}`,
  // Each meaning of each common word in the definitions of well-linked concepts.
  (between) => `SELECT count(*) FROM words w, mentions m, senses se, synsets meaning, synsets s
    WHERE m.word_id = w.id AND se.word_id = w.id AND meaning.id = se.synset_id AND s.id = m.synset_id
    AND w.uses >= ${between(20, 120)} AND w.sense_count >= ${between(3, 9)}
    AND meaning.word_count >= ${between(1, 3)} AND s.link_count >= ${between(4, 20)}`,
  // Pairs of concepts that one general concept links to.
  (between) => `SELECT count(*) FROM synsets hub, links a, links b, synsets x, synsets y
    WHERE a.source_id = hub.id AND b.source_id = hub.id AND x.id = a.target_id AND y.id = b.target_id
    AND hub.link_count >= ${between(20, 90)} AND hub.word_count <= ${between(2, 5)}
    AND x.word_count >= ${between(2, 4)} AND y.link_count >= ${between(3, 9)}`,
  // Pairs of definitions that share a common word.
  (between) => `SELECT count(*) FROM words w, mentions a, mentions b, synsets x, synsets y
    WHERE a.word_id = w.id AND b.word_id = w.id AND x.id = a.synset_id AND y.id = b.synset_id
    AND w.uses >= ${between(60, 200)} AND w.sense_count >= ${between(10, 20)}
    AND w.letters >= ${between(5, 6)} AND x.topic = ${between(4, 40)} AND y.link_count >= ${between(10, 40)}`,
  // The senses of the common words that define the kinds of a general concept.
  (between) => `SELECT count(*) FROM synsets hub, links l, mentions m, words w, senses se
    WHERE l.source_id = hub.id AND m.synset_id = l.target_id AND w.id = m.word_id AND se.word_id = w.id
    AND hub.link_count >= ${between(20, 90)} AND l.kind = 'narrower' AND w.sense_count >= ${between(4, 12)}
    AND w.uses >= ${between(10, 90)} AND se.uses >= ${between(1, 20)}`,
  // Concepts two links away from a short word with many senses.
  (between) => `SELECT count(*) FROM words w, senses se, links a, links b, synsets s
    WHERE se.word_id = w.id AND a.source_id = se.synset_id AND b.source_id = a.target_id AND s.id = b.target_id
    AND w.sense_count >= ${between(3, 9)} AND w.uses >= ${between(2, 20)} AND w.letters <= ${between(5, 8)}
    AND w.parts = 1 AND s.word_count >= ${between(2, 6)}`,
  // Pairs of common words in one definition.
  (between) => `SELECT count(*) FROM words w, mentions a, mentions b, words v
    WHERE a.word_id = w.id AND b.synset_id = a.synset_id AND v.id = b.word_id
    AND w.uses >= ${between(20, 120)} AND w.sense_count >= ${between(2, 6)} AND w.letters <= ${between(6, 9)}
    AND v.sense_count >= ${between(8, 25)} AND v.uses >= ${between(5, 50)}`,
  // What is derived from the common words that define concepts with many names.
  (between) => `SELECT count(*) FROM words w, mentions m, senses se, links l, synsets s
    WHERE m.word_id = w.id AND se.word_id = w.id AND l.source_id = se.synset_id AND s.id = m.synset_id
    AND w.uses >= ${between(40, 160)} AND w.sense_count >= ${between(3, 9)} AND w.parts = 1
    AND l.kind = 'derived' AND s.word_count >= ${between(3, 7)}`,
];

/** What an application and its reports would ask. PostgreSQL plans these well, so they show what Rowcast costs. */
const ORDINARY: readonly ((between: Between) => string)[] = [
  (between) => `SELECT * FROM words WHERE id = ${between(1, 10_000)}`,
  (between) => `SELECT s.pos, s.topic, se.rank FROM senses se JOIN synsets s ON s.id = se.synset_id
    WHERE se.word_id = ${between(1, 10_000)} ORDER BY se.rank`,
  (between) => `SELECT l.kind, count(*) FROM links l JOIN synsets s ON s.id = l.target_id
    WHERE s.topic = ${between(29, 40)} GROUP BY l.kind ORDER BY l.kind`,
  (between) => `SELECT id, uses FROM words WHERE letters = ${between(4, 9)} ORDER BY uses DESC, id LIMIT 20`,
  () => 'SELECT pos, count(*), max(link_count) FROM synsets GROUP BY pos ORDER BY pos',
  (between) => `SELECT count(*) FROM words w
    WHERE w.id <= ${between(2000, 6000)} AND NOT EXISTS (SELECT FROM mentions m WHERE m.word_id = w.id)`,
  (between) => `SELECT w.letters, sum(se.uses) FROM words w JOIN senses se ON se.word_id = w.id
    WHERE w.parts = ${between(1, 2)} GROUP BY w.letters ORDER BY w.letters`,
  (between) => `SELECT s.id, count(l.target_id) FROM synsets s LEFT JOIN links l ON l.source_id = s.id
    WHERE s.id BETWEEN 1000 AND ${between(1100, 1500)} GROUP BY s.id ORDER BY s.id`,
];

function draw(count: number, random: Random, templates = TEMPLATES): string[] {
  const between: Between = (least, most) => least + random.below(most - least + 1);
  return Array.from({ length: count }, (_, i) => templates[i % templates.length](between).replace(/\s+/g, ' '));
}

export function ordinaryQueries(seed: number): string[] {
  return draw(ORDINARY.length, new Random(seed, 'ordinary'), ORDINARY);
}

/** No test statement is among the training statements. */
export function wordNetQueries(
  seed: number,
  sizes: { train: number; test: number },
): Record<'train' | 'test', string[]> {
  const test = [...new Set(draw(sizes.test, new Random(seed, 'test')))];
  return { test, train: draw(sizes.train, new Random(seed, 'train')).filter((sql) => !test.includes(sql)) };
}
