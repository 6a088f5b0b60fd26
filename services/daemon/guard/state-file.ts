/** Keeps the guard's state across restarts. The file is JSON lines: a header, the guard's lines, a checksum. */
import { createHash } from 'node:crypto';
import { copyFile, readFile, rename, stat } from 'node:fs/promises';
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Logger } from 'pino';
import type { Guard } from '../../guard/guard.js';
import { writeFileAtomicallyAsync } from '../../support/atomic-file.js';
import { messageOf } from '../../support/errors.js';

const HEADER = { format: 'rowcast-guard', version: 2 };
const MAX_BYTES = 2 ** 28;
const CHECK_MS = 1000;
/** A changed verdict is saved at the next check. Mere counters wait. */
const COUNTERS_MS = 30_000;
/** Saving a large state may take this share of the daemon's time. */
const SAVING_SHARE = 0.02;
const LINES_PER_TURN = 50;

const checksumOf = (text: string): string => createHash('sha256').update(text).digest('hex');

/** Returns the file's version. */
function load(text: string, guard: Guard): number {
  const end = text.lastIndexOf('\n', text.length - 2) + 1;
  const [header, ...lines] = text.slice(0, end).split('\n').slice(0, -1);
  if (!header?.startsWith(`{"format":"${HEADER.format}"`)) throw new Error("it is not a file of Rowcast's verdicts");
  const { version } = JSON.parse(header);
  if (version !== 1 && version !== HEADER.version) throw new Error('a newer Rowcast wrote it');
  if (text.slice(end).trim() !== `"${checksumOf(text.slice(0, end))}"`) throw new Error('it is cut short or damaged');
  for (const line of lines.map((one) => JSON.parse(one))) {
    if (version === 1) guard.restoreReleased(line);
    else guard.restore(line);
  }
  return version;
}

export class StateFile {
  readonly #path: string;
  readonly #guard: Guard;
  readonly #log?: Logger;
  #timer?: NodeJS.Timeout;
  #saving: Promise<void> = Promise.resolve();
  #saved = { verdictChanges: 0, runs: 0, at: 0, notBefore: 0 };
  #isFailing = false;

  constructor(path: string, guard: Guard, log?: Logger) {
    this.#path = path;
    this.#guard = guard;
    this.#log = log;
  }

  /** Loads the file if there is one, and from then on saves changes. A file that cannot be used is set aside. */
  async open(): Promise<void> {
    const file = this.#path;
    const found = await stat(file).catch(() => undefined);
    try {
      if (found && found.size > MAX_BYTES) throw new Error('it is larger than 256 MB');
      if (found && load(await readFile(file, 'utf8'), this.#guard) === 1) await this.#keepReleased();
    } catch (error) {
      const keptAs = `${file}.unusable`;
      const isKept =
        found?.isFile() &&
        (await rename(file, keptAs).then(
          () => true,
          () => false,
        ));
      this.#log?.warn(
        { file, reason: messageOf(error), ...(isKept && { keptAs }) },
        "cannot use the state file; every statement starts again from PostgreSQL's plan, and pins are lost",
      );
    }
    this.#timer = setInterval(() => this.#saveIfDue(), CHECK_MS).unref();
  }

  /** The release that wrote the file cannot read the new one, so a return to that release needs the old. */
  async #keepReleased(): Promise<void> {
    const [file, keptAs] = [this.#path, `${this.#path}.1`];
    await copyFile(file, keptAs).then(
      () => this.#log?.info({ file, keptAs }, 'the state file will be saved in a newer format'),
      (error) => this.#log?.warn({ file, reason: messageOf(error) }, 'cannot keep a copy of the older state file'),
    );
  }

  async close(): Promise<void> {
    clearInterval(this.#timer);
    await this.#saving;
    if (this.#guard.runs !== this.#saved.runs || this.#hasNewVerdicts()) await this.#save();
  }

  #hasNewVerdicts(): boolean {
    return this.#guard.verdictChanges !== this.#saved.verdictChanges;
  }

  #saveIfDue(): void {
    const { runs, at, notBefore } = this.#saved;
    const now = performance.now();
    const isDue = this.#hasNewVerdicts() || (this.#guard.runs !== runs && now - at >= COUNTERS_MS);
    if (isDue && now >= notBefore) this.#saving = this.#save();
  }

  /** Lets requests in between lines. Each line is a whole statement, so the file is sound whatever they change. */
  async #save(): Promise<void> {
    const { verdictChanges, runs } = this.#guard;
    const at = performance.now();
    this.#saved.notBefore = Number.POSITIVE_INFINITY;
    const hash = createHash('sha256');
    const lines: Buffer[] = [];
    for (const [i, item] of [HEADER, ...this.#guard.saved()].entries()) {
      lines.push(Buffer.from(`${JSON.stringify(item)}\n`));
      hash.update(lines[i]);
      if (i % LINES_PER_TURN === LINES_PER_TURN - 1) await nextTurn();
    }
    const notBefore = at + (performance.now() - at) / SAVING_SHARE;
    try {
      lines.push(Buffer.from(`"${hash.digest('hex')}"\n`));
      await writeFileAtomicallyAsync(this.#path, Buffer.concat(lines), 0o600);
      this.#saved = { verdictChanges, runs, at, notBefore };
      this.#isFailing = false;
    } catch (error) {
      if (!this.#isFailing) {
        this.#log?.warn(
          { file: this.#path, reason: messageOf(error) },
          'cannot save the state file, so verdicts will not survive a restart; name a writable one with --state-file',
        );
      }
      this.#isFailing = true;
      this.#saved.notBefore = at + COUNTERS_MS;
    }
  }
}
