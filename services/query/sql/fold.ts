/** The operators and functions that people apply to constants. Undefined leaves the expression opaque. */
import { addMonths, DAY, formatInterval, type Interval, parseInterval, scaleInterval, truncate } from './calendar.js';
import { atWallClock, convert, isMoment, isNumber, microsOf, moment, now, wallClockOf } from './casts.js';
import { calculate } from './decimal.js';
import type { Constant } from './expression.js';
import { constant, NULL } from './expression.js';

const MAX_TEXT = 10_000;

function foldNumbers(left: Constant, op: string, right: Constant): Constant | undefined {
  if (left.type === 'float' || right.type === 'float') {
    const [a, b] = [Number(left.text), Number(right.text)];
    const result = op === '+' ? a + b : op === '-' ? a - b : op === '*' ? a * b : op === '/' ? a / b : Number.NaN;
    return Number.isFinite(result) ? constant('float', String(result)) : undefined;
  }
  const type = left.type === 'integer' && right.type === 'integer' ? 'integer' : 'numeric';
  const text = calculate(left.text as string, op, right.text as string, type === 'integer');
  return text === undefined ? undefined : constant(type, text);
}

function intervalOf(value: Constant, factor: number): Interval | undefined {
  const interval = value.type === 'interval' || value.type === 'unknown' ? parseInterval(value.text ?? '') : undefined;
  return interval && scaleInterval(interval, factor);
}

function shift(start: Constant, sign: number, amount: Constant, timeZone: string): Constant | undefined {
  if (start.type === 'date' && amount.type === 'integer') {
    return moment('date', microsOf(start) + sign * Number(amount.text) * DAY);
  }
  const interval = intervalOf(amount, sign);
  if (!interval) return undefined;
  const [months, days, micros] = interval;
  const type = start.type === 'timestamptz' ? 'timestamptz' : 'timestamp';
  // Months and days move the wall clock; hours pass whatever the clock does.
  const moved =
    months || days ? atWallClock(type, addMonths(wallClockOf(start, timeZone), months) + days * DAY, timeZone) : start;
  return moved && moment(type, microsOf(moved) + micros);
}

export function foldOperator(left: Constant, op: string, right: Constant, timeZone: string): Constant | undefined {
  if (left.text === null || right.text === null) return /^[-+*/%]$/.test(op) ? NULL : undefined;
  if (op === '||') {
    const [a, b] = [left, right].map((side) => convert(side, 'text', timeZone)?.text);
    return a == null || b == null || a.length + b.length > MAX_TEXT ? undefined : constant('text', a + b);
  }
  if (isNumber(left.type) || isNumber(right.type)) {
    const a = left.type === 'unknown' ? convert(left, right.type, timeZone) : left;
    const b = right.type === 'unknown' ? convert(right, left.type, timeZone) : right;
    if (a && b && isNumber(a.type) && isNumber(b.type)) return foldNumbers(a, op, b);
  }
  if (isMoment(left.type) && (op === '+' || op === '-')) return shift(left, op === '+' ? 1 : -1, right, timeZone);
  if (isMoment(right.type) && op === '+') return shift(right, 1, left, timeZone);
  const [span, factor] = left.type === 'interval' ? [left, right] : [right, left];
  const scaled = op === '*' && isNumber(factor.type) ? intervalOf(span, Number(factor.text)) : undefined;
  return scaled && constant('interval', formatInterval(scaled));
}

const two = (text: string): string => text.replace(/^\d(?!\d)/, '0$&');

export function foldFunction(name: string, args: readonly Constant[], timeZone: string): Constant | undefined {
  if (args.some((arg) => arg.text === null)) return undefined;
  const [a, b, c, ...clock] = args.map((arg) => arg.text as string);
  const read = (text: string, type: Constant['type']) => convert(constant('unknown', text), type, timeZone);
  switch (`${name}/${args.length}`) {
    case 'now/0':
    case 'transaction_timestamp/0':
    case 'statement_timestamp/0':
      return now();
    case 'make_date/3':
      return read(`${a.padStart(4, '0')}-${b}-${c}`, 'date');
    case 'make_timestamp/6':
    case 'make_timestamptz/6':
      return read(
        `${a.padStart(4, '0')}-${b}-${c} ${clock.map(two).join(':')}`,
        name === 'make_timestamp' ? 'timestamp' : 'timestamptz',
      );
    case 'date/1':
      return convert(args[0], 'date', timeZone);
    case 'to_date/2':
      return /^yyyy[-/.]?mm[-/.]?dd$/i.test(b) ? read(a, 'date') : undefined;
    case 'to_timestamp/2':
      return /^yyyy-mm-dd(?: hh24:mi:ss)?$/i.test(b) ? read(a, 'timestamptz') : undefined;
    case 'date_trunc/2': {
      const wall = isMoment(args[1].type) ? truncate(a.toLowerCase(), wallClockOf(args[1], timeZone)) : undefined;
      const type = args[1].type === 'timestamp' ? 'timestamp' : 'timestamptz';
      return wall === undefined ? undefined : atWallClock(type, wall, timeZone);
    }
    case 'abs/1':
      return isNumber(args[0].type) ? constant(args[0].type, a.replace(/^-/, '')) : undefined;
    case 'lower/1':
    case 'upper/1':
      // Beyond ASCII, case depends on the collation.
      return /^[ -~]*$/.test(a) ? constant('text', name === 'lower' ? a.toLowerCase() : a.toUpperCase()) : undefined;
    default:
      return undefined;
  }
}

/** CURRENT_DATE and its kin, by the parser's name for them. */
export function foldKeyword(op: string, timeZone: string): Constant | undefined {
  if (op.startsWith('SVFOP_CURRENT_TIMESTAMP')) return now();
  if (op.startsWith('SVFOP_LOCALTIMESTAMP')) return convert(now(), 'timestamp', timeZone);
  return op === 'SVFOP_CURRENT_DATE' ? convert(now(), 'date', timeZone) : undefined;
}
