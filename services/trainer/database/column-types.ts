/** From PostgreSQL's description of a column to ours. */
import type { Column, ColumnType } from '../../query/schema.js';
import type { Collation } from './collations.js';

const TYPES: Readonly<Record<number, ColumnType>> = {
  16: 'boolean',
  19: 'text',
  20: 'integer',
  21: 'integer',
  23: 'integer',
  25: 'text',
  700: 'float',
  701: 'float',
  1042: 'text',
  1043: 'text',
  1082: 'date',
  1083: 'time',
  1114: 'timestamp',
  1184: 'timestamptz',
  1700: 'numeric',
  2950: 'uuid',
};
const REAL = 700;
const CHAR = 1042;
const TYPMOD_HEADER = 4;

export interface CatalogColumn {
  readonly relation: number;
  readonly name: string;
  readonly number: number;
  readonly typeOid: number;
  readonly notNull: boolean;
  /** Under any domains. */
  readonly baseOid: number;
  readonly typmod: number;
  readonly labels: string[] | null;
  /** 0 for a type that has none. */
  readonly collationOid: number;
  readonly collation?: Collation;
  readonly mayRead: boolean;
  readonly isGenerated: boolean;
  /** A virtual column is computed as it is read, by an expression that its table's owner wrote. */
  readonly isVirtual: boolean;
  /** As in pg_stats: negative for a share of the rows. */
  readonly distinct: number | null;
}

export function toColumn(found: CatalogColumn, tableRows: number): Column {
  const { name, number, typeOid, baseOid, labels, distinct, collation } = found;
  const isOpaque = found.isVirtual || collation?.isDeterministic === false;
  const type = isOpaque ? 'other' : labels ? 'enum' : (TYPES[baseOid] ?? 'other');
  return {
    name,
    type,
    number,
    typeOid,
    notNull: found.notNull || undefined,
    labels: labels ?? undefined,
    locale: type === 'text' ? collation?.tag : undefined,
    padTo: baseOid === CHAR ? Math.max(0, found.typmod - TYPMOD_HEADER) : undefined,
    singlePrecision: baseOid === REAL || undefined,
    distinct: distinct ? Math.max(1, Math.round(distinct < 0 ? -distinct * tableRows : distinct)) : undefined,
  };
}
