import type { Column } from './schema.js';
import { formatDateTime, formatTime, parseDateTime, parseTime } from './time-values.js';

/**
 * A column's value in one canonical form, so that equal values are `===` (NaN aside) and can key a Map.
 * Numbers that a double would round are decimal strings; times are microseconds; booleans are 0 and 1;
 * an enum's value is its position.
 */
export type Value = number | string;

export type Comparator = (a: Value, b: Value) => number;

const DECIMAL = /^([+-]?)(\d*)(?:\.(\d*))?(?:e([+-]?\d{1,6}))?$/i;
const SHORT_INTEGER = /^-?\d{1,15}$/;
const UUID = /^\{?((?:[0-9a-f]{4}-?){7}[0-9a-f]{4})\}?$/i;
const SPECIAL_NUMBER = /^(?:nan|([+-]?)inf(?:inity)?)$/i;
const TRUE = /^(?:t|tr|tru|true|y|ye|yes|on|1)$/i;
const FALSE = /^(?:f|fa|fal|fals|false|n|no|of|off|0)$/i;

/** sign × 0.digits × 10^exponent, with no zero at either end of the digits. */
interface Decimal {
  readonly sign: number;
  readonly digits: string;
  readonly exponent: number;
}

function toDecimal(text: string): Decimal | undefined {
  const match = DECIMAL.exec(text);
  if (!match || !(match[2] || match[3])) return undefined;
  const all = match[2] + (match[3] ?? '');
  const first = all.search(/[1-9]/);
  if (first < 0) return { sign: 0, digits: '', exponent: 0 };
  let end = all.length;
  while (all[end - 1] === '0') end--;
  const exponent = match[2].length - first + Number(match[4] ?? 0);
  return { sign: match[1] === '-' ? -1 : 1, digits: all.slice(first, end), exponent };
}

function parseNumber(text: string, exact: boolean): Value | undefined {
  if (SHORT_INTEGER.test(text)) return Number(text) + 0;
  const special = SPECIAL_NUMBER.exec(text);
  if (special) return special[1] === undefined ? Number.NaN : special[1] === '-' ? -Infinity : Infinity;
  const decimal = toDecimal(text);
  if (!decimal) return undefined;
  // A double tells apart any two decimals of 15 digits.
  if (!exact || (decimal.digits.length <= 15 && Math.abs(decimal.exponent) < 300)) return Number(text) + 0;
  return `${decimal.sign < 0 ? '-' : ''}0.${decimal.digits}e${decimal.exponent}`;
}

/** Reads a constant as PostgreSQL would for this column; undefined when it cannot be read for certain. */
export function parseValue(column: Column, text: string, timeZone = 'UTC'): Value | undefined {
  switch (column.type) {
    case 'integer':
    case 'numeric':
    case 'float':
      return parseNumber(text.trim(), column.type !== 'float');
    case 'date':
    case 'timestamp':
      return parseDateTime(text.trim());
    case 'timestamptz':
      return parseDateTime(text.trim(), timeZone);
    case 'time':
      return parseTime(text.trim());
    case 'boolean':
      return TRUE.test(text.trim()) ? 1 : FALSE.test(text.trim()) ? 0 : undefined;
    case 'text':
      return column.padTo === undefined ? text : withoutPadding(text);
    case 'uuid':
      return UUID.exec(text)?.[1].replaceAll('-', '').toLowerCase();
    case 'enum':
      return column.labels?.includes(text) ? column.labels.indexOf(text) : undefined;
    case 'other':
      return undefined;
  }
}

function withoutPadding(text: string): string {
  let end = text.length;
  while (text[end - 1] === ' ') end--;
  return text.slice(0, end);
}

/** The text that `parseValue` and PostgreSQL both read back as `value`. */
export function formatValue(column: Column, value: Value): string {
  switch (column.type) {
    case 'date':
    case 'timestamp':
    case 'timestamptz':
      return formatDateTime(value as number, column.type);
    case 'time':
      return formatTime(value as number);
    case 'boolean':
      return value ? 't' : 'f';
    case 'enum':
      return column.labels?.[value as number] ?? '';
    case 'integer':
    case 'numeric':
      return formatExact(String(value));
    default:
      return String(value);
  }
}

/** Without an exponent, which PostgreSQL's integer types refuse. */
function formatExact(text: string): string {
  const decimal = text.includes('e') ? toDecimal(text) : undefined;
  if (!decimal) return text;
  const { digits, exponent } = decimal;
  const sign = decimal.sign < 0 ? '-' : '';
  if (exponent <= 0) return `${sign}0.${'0'.repeat(-exponent)}${digits}`;
  if (exponent >= digits.length) return sign + digits.padEnd(exponent, '0');
  return `${sign}${digits.slice(0, exponent)}.${digits.slice(exponent)}`;
}

/** NaN equals itself and sorts last, as in PostgreSQL. */
function compareNumbers(a: Value, b: Value): number {
  if (typeof a === 'number' && typeof b === 'number') {
    return a < b ? -1 : a > b ? 1 : Number(Number.isNaN(a)) - Number(Number.isNaN(b));
  }
  const [x, y] = [toDecimal(String(a)), toDecimal(String(b))];
  if (!x || !y) return compareNumbers(x ? 0 : a, y ? 0 : b);
  return x.sign - y.sign || x.sign * (x.exponent - y.exponent || compareCodePoints(x.digits, y.digits));
}

/** UTF-8's byte order, which differs from JavaScript's only where a surrogate meets a high character. */
function compareCodePoints(a: Value, b: Value): number {
  const [x, y] = [a as string, b as string];
  const shared = Math.min(x.length, y.length);
  for (let i = 0; i < shared; i++) {
    if (x.charCodeAt(i) !== y.charCodeAt(i)) return (x.codePointAt(i) ?? 0) - (y.codePointAt(i) ?? 0);
  }
  return x.length - y.length;
}

const collations = new Map<string, Comparator>();

/** Text in a locale is ordered by ICU, which can differ from the server's C library on punctuation. */
export function comparatorFor(column: Column): Comparator {
  if (column.type !== 'text' && column.type !== 'uuid') return compareNumbers;
  if (column.locale === undefined) return compareCodePoints;
  let comparator = collations.get(column.locale);
  if (!comparator) {
    const { compare } = new Intl.Collator(column.locale);
    comparator = (a, b) => compare(a as string, b as string) || compareCodePoints(a, b);
    collations.set(column.locale, comparator);
  }
  return comparator;
}

/** Whether values lie on a number line, so that `Number(value)` gives distances between them. */
export function isQuantity(column: Column): boolean {
  return !['text', 'uuid', 'enum', 'boolean', 'other'].includes(column.type);
}

const FAMILIES: Partial<Record<Column['type'], string>> = { integer: 'numeric', date: 'timestamp' };

/** Whether two columns' values share a form, so that they can be compared or joined without a cast. */
export function areComparable(a: Column, b: Column): boolean {
  if (a.type === 'other' || (FAMILIES[a.type] ?? a.type) !== (FAMILIES[b.type] ?? b.type)) return false;
  return a.type !== 'enum' || a.typeOid === b.typeOid;
}

/** A copy that does not keep alive the large string which a text value was sliced from. */
export function detached<T extends Value | null>(value: T): T {
  return typeof value === 'string' && value.length > 12 ? (Buffer.from(value).toString() as T) : value;
}
