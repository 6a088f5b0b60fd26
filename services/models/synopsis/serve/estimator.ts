import type { Block } from '../../../query/block.js';
import type { Predicate } from '../../../query/query.js';
import { columnsOf, renameColumns } from '../../../query/query.js';
import type { Estimator, OpenBlock } from '../../estimator.js';
import { loadKernels } from '../../kernels/synopsis.js';
import type { Synopsis } from '../synopsis.js';
import { COARSE_SAMPLE } from '../synopsis.js';
import { Evaluation } from './evaluation.js';
import { JoinGraph } from './join-graph.js';
import { Links } from './links.js';
import type { KeyFilter, Selection } from './program.js';
import { Program } from './program.js';
import { SampledTable } from './sampled-table.js';
import { Workspace } from './workspace.js';

const MOST_CACHED_STEPS = 100_000;

interface SortedFilters {
  /** By table: those that stay with it. */
  readonly own: Predicate[][];
  readonly onKeys: (KeyFilter & { readonly predicate: Predicate })[];
}

function sortFilters({ tables, classes }: Block): SortedFilters {
  const onKeys: SortedFilters['onKeys'] = [];
  const own = tables.map(({ filters }, source) =>
    filters.filter((predicate) => {
      const [column, ...others] = columnsOf(predicate);
      const joinClass = classes.findIndex((members) => members.some((m) => m.table === source && m.column === column));
      if (joinClass < 0 || others.some((other) => other !== column)) return true;
      onKeys.push({ joinClass, source, predicate });
      return false;
    }),
  );
  return { own, onKeys };
}

export class SynopsisEstimator implements Estimator {
  readonly engine: string;
  private readonly tables: readonly SampledTable[];
  private readonly links: Links;
  private readonly workspace: Workspace;
  private readonly programs = new Map<string, Program>();
  private cachedSteps = 0;
  private latest?: { program: Program; size: number };

  constructor(synopsis: Synopsis, kernels = loadKernels()) {
    this.engine = kernels.name;
    this.tables = synopsis.tables.map((table) => new SampledTable(table, kernels));
    this.links = new Links(synopsis, this.tables, kernels);
    this.workspace = new Workspace(kernels, synopsis.revision >= 2);
  }

  judgesFilter(index: number, predicate: Predicate): boolean {
    const table = this.tables[index];
    const isEquality = predicate.kind === 'in' || (predicate.kind === 'compare' && predicate.op === '=');
    if (!isEquality || table.size >= COARSE_SAMPLE) return true;
    return table.column(predicate.column).histogram.distinct.every((values) => values === 1);
  }

  judgesJoin(tableA: number, columnA: string, tableB: number, columnB: string): boolean {
    const domain = this.links.domainOf(tableA, columnA);
    return domain >= 0 && domain === this.links.domainOf(tableB, columnB);
  }

  /** Best-sampled first. Ties go by name, not by position. */
  private orderOf({ tables }: Block): number[] {
    const weight = (position: number): number => {
      const { rows, size } = this.tables[tables[position].table];
      return rows / (size || 1);
    };
    const alias = (position: number): string => tables[position].alias ?? '';
    return [...tables.keys()].sort(
      (a, b) =>
        weight(a) - weight(b) ||
        tables[a].table - tables[b].table ||
        Number(alias(a) > alias(b)) - Number(alias(a) < alias(b)),
    );
  }

  private programFor(block: Block, keyFilters: readonly KeyFilter[]): Program {
    // A program grows while it is used, so the last one's growth is counted now.
    if (this.latest) this.cachedSteps += this.latest.program.size - this.latest.size;
    if (this.cachedSteps > MOST_CACHED_STEPS) {
      this.programs.clear();
      this.cachedSteps = 0;
    }
    const order = this.orderOf(block);
    let shape = '';
    for (const position of order) shape += `${position}:${block.tables[position].table} `;
    for (const members of block.classes)
      for (const [i, { table, column }] of members.entries()) shape += `\0${i}:${table}:${column}`;
    for (const { joinClass, source } of keyFilters) shape += `\0${joinClass}<${source}`;

    const known = this.programs.get(shape);
    const samples = known ? [] : block.tables.map(({ table }) => this.tables[table]);
    const program = known ?? new Program(new JoinGraph(withoutFilters(block), order, this.links), samples, keyFilters);
    if (!known) this.programs.set(shape, program);
    this.latest = { program, size: known ? program.size : -block.tables.length };
    return program;
  }

  open(block: Block): OpenBlock {
    const { own, onKeys } = sortFilters(block);
    const keyFilters = onKeys
      .map(({ joinClass, source }) => ({ joinClass, source }))
      .filter((filter, i) => onKeys.findIndex((other) => isSame(filter, other)) === i);
    const filtersOf = ({ table, keyFilters: applied }: Selection): readonly Predicate[] => {
      if (applied.length === 0) return own[table];
      const moved = onKeys
        .filter((filter) => applied.some((other) => isSame(filter, other)))
        .map(({ joinClass, predicate }) =>
          renameColumns(predicate, block.classes[joinClass].find((member) => member.table === table)?.column as string),
        );
      return [...own[table], ...moved];
    };
    this.workspace.reclaim();
    return new Evaluation(this.programFor(block, keyFilters), filtersOf, this.workspace);
  }
}

function isSame(a: KeyFilter, b: KeyFilter): boolean {
  return a.joinClass === b.joinClass && a.source === b.source;
}

/** A cached program must not keep a query's constants. */
function withoutFilters({ tables, classes }: Block): Block {
  return { tables: tables.map(({ table }) => ({ table, filters: [] })), classes };
}
