/** From PostgreSQL's description of a column to ours. */
import type { Column, ColumnType } from '../../query/schema.js';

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
  readonly collation: string | null;
  readonly isDeterministic: boolean;
  /** As in pg_stats: negative for a share of the rows. */
  readonly distinct: number | null;
}

/** `en_US.UTF-8` and `en-US` both give `en-US`; the C locales, which order by bytes, give nothing. */
function languageTag(collation: string | null): string | undefined {
  const match = /^([a-z]{2,3})(?:[_-]([A-Z]{2}))?(?![A-Za-z])/.exec(collation ?? '');
  if (match) return match[2] ? `${match[1]}-${match[2]}` : match[1];
  return !collation || /^(C|POSIX)(\.|$)/i.test(collation) ? undefined : 'en';
}

export function toColumn(found: CatalogColumn, tableRows: number): Column {
  const { name, number, typeOid, baseOid, labels, distinct } = found;
  // Under a non-deterministic collation, different strings can be equal.
  const type = labels ? 'enum' : found.isDeterministic ? (TYPES[baseOid] ?? 'other') : 'other';
  return {
    name,
    type,
    number,
    typeOid,
    notNull: found.notNull || undefined,
    labels: labels ?? undefined,
    locale: type === 'text' ? languageTag(found.collation) : undefined,
    padTo: baseOid === CHAR ? Math.max(0, found.typmod - TYPMOD_HEADER) : undefined,
    singlePrecision: baseOid === REAL || undefined,
    distinct: distinct ? Math.max(1, Math.round(distinct < 0 ? -distinct * tableRows : distinct)) : undefined,
  };
}
