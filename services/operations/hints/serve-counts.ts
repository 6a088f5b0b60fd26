import { CountTable } from '../../bridge/hints/count-table.js';
import { parseCounts } from '../../bridge/hints/patch-files.js';
import { formatAddress, isLoopback, parseAddress } from '../../daemon/http/address.js';
import { buildApp } from '../../daemon/http/app.js';
import { drain, listen } from '../../daemon/http/listen.js';
import { DEFAULTS } from '../../daemon/settings.js';
import { RowcastError, UsageError } from '../../support/errors.js';
import { readTextFile } from '../../support/text-file.js';
import { readSchema } from '../../trainer/database/catalog.js';
import { inSnapshot } from '../../trainer/database/connection.js';
import { readSubQueries } from './sub-queries.js';

export interface CountFileOptions {
  readonly db?: string;
  /** `counts[i]` has a count for each sub-query of `subQueries[i]`. */
  readonly subQueries: readonly string[];
  readonly counts: readonly string[];
  readonly workload?: string;
  readonly listen?: string;
  readonly progress: (message: string) => void;
}

/** Runs a daemon that answers from the patch's count files, so that a stock server plans with them. */
export async function serveCounts(options: CountFileOptions): Promise<{ address: string; stop(): Promise<void> }> {
  const address = parseAddress(options.listen ?? DEFAULTS.listen);
  if (!isLoopback(address))
    throw new UsageError('Count files are served without a token. Listen on loopback or a socket.');
  if (options.counts.length !== options.subQueries.length)
    throw new UsageError('Give one --counts for each --sub-queries.');

  const schema = await inSnapshot(options.db, (client) => readSchema(client));
  const table = new CountTable(schema);
  for (const [i, path] of options.subQueries.entries()) {
    const subQueries = await readSubQueries(path, options.workload, schema);
    const counts = parseCounts(await readTextFile(options.counts[i]), options.counts[i]);
    if (counts.length !== subQueries.length) {
      throw new RowcastError(
        `${options.counts[i]} has ${counts.length} counts, and ${path} has ${subQueries.length} sub-queries. ` +
          'Give one count for each, in the same order.',
      );
    }
    const added = subQueries.filter(({ query, set }, position) => table.add(query, set, counts[position])).length;
    const rest = added < counts.length ? ' The others have clauses that cannot be matched to a plan.' : '';
    options.progress(`${options.counts[i]}: ${added} of ${counts.length} counts are served.${rest}`);
  }

  const app = buildApp({ source: table });
  return { address: formatAddress(await listen(app, address, DEFAULTS.socketMode)), stop: () => drain(app) };
}
