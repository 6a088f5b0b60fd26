/** A scenario is a folder of three plain workload files. */
import { mkdirSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { writeFileAtomically } from '../support/atomic-file.js';
import { messageOf, RowcastError } from '../support/errors.js';
import { findDataFile } from './data-folder.js';

export const PARTS = ['train', 'in-distribution', 'ood'] as const;

export type Part = (typeof PARTS)[number];

export interface Scenario {
  readonly name: string;
  /** The path of each workload file. */
  readonly files: Readonly<Record<Part, string>>;
}

export interface Labelled {
  readonly sql: string;
  readonly rows: number;
}

export function readScenario(folder: string): Scenario {
  const files = PARTS.map((part) => {
    const file = findDataFile(folder, `${part}.sql`);
    if (!file)
      throw new RowcastError(`${folder} is not a scenario: it has no ${part}.sql. Make one with rowcast scenario.`);
    return [part, file];
  });
  return { name: basename(resolve(folder)), files: Object.fromEntries(files) };
}

export function makeFolder(folder: string): void {
  try {
    mkdirSync(folder, { recursive: true });
  } catch (error) {
    throw new RowcastError(`Cannot make the folder ${folder}: ${messageOf(error)}. Name one that you may write to.`);
  }
}

/** `count||SQL` holds one line, so a statement of several is written as it came, without its count. */
export function writeScenario(folder: string, parts: Readonly<Record<Part, readonly Labelled[]>>): void {
  const line = ({ sql, rows }: Labelled): string => {
    const statement = sql.trim().replace(/;$/, '');
    return /\n|--/.test(statement) ? `${statement}\n;\n` : `${BigInt(rows)}||${statement};\n`;
  };
  for (const part of PARTS) writeFileAtomically(join(folder, `${part}.sql`), parts[part].map(line).join(''));
}
