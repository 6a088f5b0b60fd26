/** Outer, semi and anti joins, and clauses over several tables, on top of the rows of inner joins. */
import type { Condition, Query, SpecialJoin, TableSet } from '../../query/query.js';
import { isFormedIn } from '../../query/subplans.js';
import type { InnerJoins } from './inner-joins.js';
import { DEFAULT_INEQUALITY } from './selectivity.js';

/** An anti join is never taken to remove every row, since one wrong row there can cost a nested loop. */
const LEAST_UNMATCHED = 1e-3;

/** From this share of changed rows on, the model cannot say which rows have a partner. */
const MOST_CHANGED_SHARE = 0.25;

export interface Rows {
  readonly rows: number;
  /** False when a guess went in that is no better than PostgreSQL's own. */
  readonly isSound: boolean;
}

interface Effect {
  readonly fanOut: number;
  readonly share: number;
  readonly isSound: boolean;
}

const holds = (set: TableSet, part: TableSet): boolean => (set & part) === part;

export class SpecialJoins {
  private readonly joins: readonly SpecialJoin[];
  private readonly known = new Map<TableSet, Rows>();

  constructor(
    private readonly inner: InnerJoins,
    private readonly query: Query,
  ) {
    this.joins = query.specialJoins ?? [];
  }

  rows(set: TableSet): Rows {
    const { rows, isSound } = this.joined(set);
    const formed = this.formedIn(set);
    // A condition inside a nullable or tested side has already thinned out that side's partners.
    const isOutside = ({ on, tables }: Condition): boolean =>
      on === undefined && holds(set, tables) && !formed.some((join) => holds(join.right, tables));
    return { rows: rows * this.selectivity(isOutside), isSound };
  }

  private selectivity(applies: (condition: Condition) => boolean): number {
    const conditions = this.query.conditions?.filter(applies) ?? [];
    return conditions.reduce((product, { selectivity = DEFAULT_INEQUALITY }) => product * selectivity, 1);
  }

  private formedIn(set: TableSet): SpecialJoin[] {
    return this.joins.filter((join) => isFormedIn(join, set));
  }

  private joined(set: TableSet): Rows {
    const rows = this.known.get(set) ?? this.peel(set);
    this.known.set(set, rows);
    return rows;
  }

  /** Takes off the special join that no other depends on, and scales the rest by its effect. */
  private peel(set: TableSet): Rows {
    const formed = this.formedIn(set);
    if (formed.length === 0) return { rows: this.inner.rows(set), isSound: true };
    const isNeededBy = (join: SpecialJoin, other: SpecialJoin): boolean =>
      other !== join && ((other.left | other.right) & join.right) !== 0 && !holds(join.right, other.left | other.right);
    const join = formed.findLast((candidate) => !formed.some((other) => isNeededBy(candidate, other))) ?? formed[0];
    const rest = set & ~join.right;
    const left = this.joined(rest);
    const { fanOut, share, isSound } = this.effectOf(join, rest, set & join.right, left.rows);
    const factors = {
      left: fanOut + 1 - share,
      full: fanOut + 1 - share,
      semi: share,
      anti: Math.max(1 - share, LEAST_UNMATCHED),
    };
    let rows = left.rows * factors[join.kind];
    if (join.kind === 'full') {
      const rightRows = this.joined(set & join.right).rows;
      const mirrored = this.effectOf(join, set & join.right, rest, rightRows);
      rows += rightRows * (1 - mirrored.share);
    }
    return { rows, isSound: left.isSound && isSound };
  }

  /** Without the sides of the special joins inside it, apart from those to `keep`. */
  private coreOf(set: TableSet, keep: (join: SpecialJoin) => boolean = () => false): TableSet {
    let core = set;
    for (const join of this.formedIn(set)) if (!keep(join)) core &= ~join.right;
    return core || set;
  }

  /**
   * Rows that earlier outer joins matched are judged with those partners, since a key with many rows in one
   * table tends to have many in another. The rest are judged without, and where the join needs them, find nothing.
   */
  private effectOf(join: SpecialJoin, left: TableSet, right: TableSet, leftRows: number): Effect {
    const core = this.coreOf(left);
    const needed = this.coreOf(left, (other) => (other.right & join.left) !== 0);
    const matched = needed | this.coreOf(left, ({ kind }) => kind === 'left' || kind === 'full');
    const shareOf = (part: TableSet): number =>
      part === core ? 1 : Math.min(1, this.inner.rows(part) / (leftRows || 1));
    const [first, second] = [matched, needed].map((near) => this.effectOn(join, near, right));
    const [firstShare, secondShare] = [shareOf(matched), Math.max(0, shareOf(needed) - shareOf(matched))];
    return {
      fanOut: firstShare * first.fanOut + secondShare * second.fanOut,
      share: firstShare * first.share + secondShare * second.share,
      isSound: first.isSound && second.isSound,
    };
  }

  /** For a row of the inner join of `near`: its mean partners in `right`, and its chance of having any. */
  private effectOn(join: SpecialJoin, near: TableSet, right: TableSet): Effect {
    const nearRows = this.inner.rows(near);
    if (nearRows === 0) return { fanOut: 0, share: 0, isSound: true };
    const far = this.coreOf(right);
    const nested = this.rows(right).rows / (this.inner.rows(far) || 1);
    const clauses = this.selectivity(({ on }) => on === this.joins.indexOf(join));
    const fanOut = (this.inner.rows(near | far) / nearRows) * nested * clauses;

    const matches = this.inner.matches(near, far);
    if (!matches) return { fanOut, share: fanOut / (1 + fanOut), isSound: false };
    const surviving = Math.min(1, fanOut / (matches.share * matches.partners || 1));
    const share = matches.share * (1 - (1 - surviving) ** matches.partners);
    // Each changed row may have gained its first partner, or lost its last.
    const changed = this.inner.changedShare(near | far);
    const least = changed * Math.min(1, fanOut);
    return { fanOut, share: Math.min(Math.max(share, least), 1 - changed), isSound: changed < MOST_CHANGED_SHARE };
  }
}
