import type { TableState } from '../query/changes.js';

const LINE_EVERY_MS = 5000;
/** Before this share of a stage is done, its pace says too little. */
const LEAST_SHARE = 0.02;
/** A relation's statements take about as long as reading this many pages. */
const PAGES_PER_RELATION = 500;
/** About where a read turns to sampling. */
const MOST_PAGES = 65_536;

function formatSeconds(seconds: number): string {
  if (seconds < 90) return `${seconds < 10 ? Math.ceil(seconds) : 5 * Math.round(seconds / 5)} s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

/** Turns reports of the share that is done into a line every few seconds. A short stage prints nothing. */
export function stageProgress(
  stage: string,
  print: (line: string) => void,
  now = (): number => performance.now(),
): (share: number, subject?: string) => void {
  const started = now();
  let printed = started;
  return (share, subject) => {
    if (now() - printed < LINE_EVERY_MS || share >= 1) return;
    printed = now();
    const left = (((printed - started) / 1000) * (1 - share)) / share;
    const parts = [`${Math.floor(100 * share)}%`, share >= LEAST_SHARE && `about ${formatSeconds(left)} left`];
    print(`${stage}: ${parts.filter(Boolean).join(', ')}${subject ? ` (${subject})` : ''}`);
  };
}

/** Gives a function that marks a table as done, by OID, and returns the share of the reading that came before it. */
export function readingShares(states: ReadonlyMap<number, TableState>): (oid: number) => number {
  const costOf = ({ storage }: TableState): number => {
    const pages = storage.reduce((sum, relation) => sum + relation.pages, 0);
    return Math.min(pages, MOST_PAGES) + PAGES_PER_RELATION * storage.length;
  };
  const remaining = new Map([...states].map(([oid, state]) => [oid, costOf(state)]));
  const total = [...remaining.values()].reduce((sum, cost) => sum + cost, 0);
  let done = 0;
  return (oid) => {
    const before = done / (total || 1);
    done += remaining.get(oid) ?? 0;
    remaining.delete(oid);
    return before;
  };
}
