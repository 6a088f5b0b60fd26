import { type Command, Option } from 'commander';
import { UsageError } from '../../support/errors.js';
import { collect, dbOption, jsonOption, printJson, printProgress } from '../flags.js';

interface Flags {
  readonly model?: string;
  readonly workload?: string;
  readonly subQueries?: string[];
  readonly counts?: string[];
  readonly db?: string;
  readonly listen?: string;
  readonly json?: boolean;
}

const USES = `
  --model FILE (SQL | --workload FILE)   statements with a pg_hint_plan comment; it corrects joins only
  --model FILE --sub-queries FILE        a count file for the patched PostgreSQL 13.1
  --counts FILE --sub-queries FILE       serve such a file to the extension, in place of a model`;

async function printCounts(path: string, subQueries: string, { workload, json }: Flags): Promise<void> {
  const [{ loadModel }, { countSubQueries }] = await importExport();
  const counts = await countSubQueries(await loadModel(path), subQueries, workload);
  if (json) printJson(counts);
  else console.log(counts.join('\n'));
}

async function printHints(path: string, sql: string | undefined, { workload = '', json }: Flags): Promise<void> {
  const [{ loadModel }, { hintStatement, hintWorkload }] = await importExport();
  const model = await loadModel(path);
  const statements = sql === undefined ? await hintWorkload(model, workload) : [await hintStatement(model, sql)];
  for (const { line, reason } of statements) if (reason) printProgress(`${workload}, line ${line}: ${reason}`);
  if (json) printJson(statements);
  else console.log(statements.map((statement) => statement.sql).join('\n'));
  if (statements.every(({ reason }) => reason)) process.exitCode = 1;
}

const importExport = () => Promise.all([import('../../models/model.js'), import('../../operations/hints/export.js')]);

async function serve(subQueries: string[], counts: string[], flags: Flags): Promise<void> {
  const { serveCounts } = await import('../../operations/hints/serve-counts.js');
  const { address, stop } = await serveCounts({ ...flags, subQueries, counts, progress: printProgress });
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, stop);
  printProgress(`Listening. In a session: LOAD 'rowcast'; SET rowcast.daemon = '${address}'; SET rowcast.mode = on;`);
}

export function define(command: Command): void {
  command
    .argument('[sql]', 'one statement')
    .addOption(new Option('--model <file>', 'the model file').conflicts(['counts', 'db', 'listen']))
    .option('--workload <file>', "statements to hint, or those that printed the patch's records")
    .option(
      '--sub-queries <file>',
      "the patch's sub-queries, as SQL or as its records (repeatable with --counts)",
      collect,
    )
    .option('--counts <file>', 'a count for each of those sub-queries (repeatable)', collect)
    .addOption(dbOption())
    .option('--listen <address>', 'where --counts are served (default: 127.0.0.1:7654)')
    .addOption(jsonOption())
    .addHelpText('after', `\nUses:${USES}`)
    .action(async (sql: string | undefined, flags: Flags) => {
      const { model, workload, subQueries, counts } = flags;
      if (counts && subQueries && sql === undefined) return serve(subQueries, counts, flags);
      if (model && subQueries?.length === 1 && sql === undefined) return printCounts(model, subQueries[0], flags);
      if (model && !subQueries && (sql === undefined) !== (workload === undefined))
        return printHints(model, sql, flags);
      throw new UsageError(`Give one of these:${USES}`);
    });
}
