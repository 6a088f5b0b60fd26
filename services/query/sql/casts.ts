/** Casts of constants, as PostgreSQL makes them. Undefined always means "not known for certain". */
import type { Column } from '../schema.js';
import { formatDateTime, parseDateTime } from '../time-values.js';
import { formatValue, parseValue } from '../values.js';
import { DAY, formatInterval, fromUnixMs, parseInterval, toInstant, toWallClock } from './calendar.js';
import { roundDecimal } from './decimal.js';
import type { Constant } from './expression.js';
import { constant } from './expression.js';

type Type = Constant['type'];
type MomentType = 'date' | 'timestamp' | 'timestamptz';

export const isNumber = (type: string): boolean => type === 'integer' || type === 'numeric' || type === 'float';
export const isMoment = (type: string): type is MomentType =>
  type === 'date' || type === 'timestamp' || type === 'timestamptz';

const TYPES = new Map<string, Type>([
  ...(['int2', 'int4', 'int8'] as const).map((name) => [name, 'integer'] as const),
  ...(['float4', 'float8'] as const).map((name) => [name, 'float'] as const),
  ...(['text', 'varchar', 'bpchar', 'name'] as const).map((name) => [name, 'text'] as const),
  ...(['numeric', 'date', 'timestamp', 'timestamptz', 'time', 'uuid', 'interval'] as const).map(
    (name) => [name, name] as const,
  ),
  ['bool', 'boolean'],
]);

export function typeNamed(name: string): Type | undefined {
  return TYPES.get(name);
}

export function moment(type: MomentType, micros: number): Constant | undefined {
  // Past this, a Date is invalid.
  const isValid = Math.abs(micros) < 8e18 || Math.abs(micros) === Infinity;
  return isValid ? constant(type, formatDateTime(micros, type)) : undefined;
}

export function now(): Constant {
  return moment('timestamptz', fromUnixMs(Date.now())) as Constant;
}

/** A moment's microseconds: the instant of a timestamptz, the wall clock of the others. */
export function microsOf({ text }: Constant): number {
  return parseDateTime(text ?? '', 'UTC') ?? Number.NaN;
}

export function wallClockOf(value: Constant, timeZone: string): number {
  return value.type === 'timestamptz' ? toWallClock(microsOf(value), timeZone) : microsOf(value);
}

export function atWallClock(type: MomentType, wall: number, timeZone: string): Constant | undefined {
  if (type === 'timestamptz') return moment(type, toInstant(wall, timeZone));
  return moment(type, type === 'date' ? Math.floor(wall / DAY) * DAY : wall);
}

function readMoment(text: string, type: MomentType, timeZone: string): Constant | undefined {
  const word = text.toLowerCase();
  if (word === 'now') return convert(now(), type, timeZone);
  const day = ['yesterday', 'today', 'tomorrow'].indexOf(word);
  if (day >= 0) return atWallClock(type, (Math.floor(wallClockOf(now(), timeZone) / DAY) + day - 1) * DAY, timeZone);
  // With the year first, no DateStyle reads these differently.
  const iso = text.replace(/^(\d{4})(?:[/.](\d\d?)[/.](\d\d?)|(\d\d)(\d\d))(?= |$)/, '$1-$2$4-$3$5');
  if (type === 'timestamptz') return moment(type, parseDateTime(iso, timeZone) ?? Number.NaN);
  return atWallClock(type, parseDateTime(iso) ?? Number.NaN, timeZone);
}

function readLiteral(text: string, type: Type, timeZone: string): Constant | undefined {
  if (type === 'text' || type === 'unknown') return constant(type, text);
  if (isMoment(type)) return readMoment(text.trim(), type, timeZone);
  if (type === 'interval') {
    const interval = parseInterval(text);
    return interval && constant(type, formatInterval(interval));
  }
  const column: Column = { name: '', type, number: 0, typeOid: 0 };
  const value = parseValue(column, text);
  if (value === undefined || (type === 'integer' && !/^[+-]?\d+$/.test(text.trim()))) return undefined;
  return constant(type, type === 'numeric' || type === 'uuid' ? text.trim() : formatValue(column, value));
}

export function convert(value: Constant, type: Type, timeZone: string): Constant | undefined {
  const { text } = value;
  if (text === null || value.type === type) return constant(type, text);
  if (value.type === 'unknown' || value.type === 'text') return readLiteral(text, type, timeZone);
  if (isMoment(value.type) && isMoment(type)) return atWallClock(type, wallClockOf(value, timeZone), timeZone);
  if (type === 'text') return value.type === 'integer' ? constant(type, text) : undefined;
  if (!isNumber(value.type) || !isNumber(type)) return undefined;
  if (type !== 'integer') return constant(type, text);
  // A float's half rounds to even, a numeric's away from zero.
  const rounded = value.type === 'float' && text.endsWith('.5') ? undefined : roundDecimal(text, 0);
  return rounded === undefined ? undefined : constant(type, rounded);
}

export function asReal(value: Constant): Constant {
  return constant('float', value.text && String(Math.fround(Number(value.text))));
}

/** `value::name(modifiers)`, for a built-in type by its catalog name. */
export function castConstant(
  value: Constant,
  name: string,
  modifiers: readonly number[],
  timeZone: string,
): Constant | undefined {
  const type = typeNamed(name);
  if (type === 'interval' && modifiers.length > 0) {
    // INTERVAL '3' DAY: the modifier is a mask with one bit for each unit.
    const unit = { 2: 'months', 4: 'years', 8: 'days', 1024: 'hours', 2048: 'minutes', 4096: 'seconds' }[modifiers[0]];
    return unit && /^[+-]?\d+$/.test(value.text ?? '') ? readLiteral(`${value.text} ${unit}`, type, '') : undefined;
  }
  const cast = type && convert(value, type, timeZone);
  if (!cast?.text) return cast;
  if (name === 'float4') return asReal(cast);
  if (type === 'text') {
    const text = modifiers.length > 0 ? [...cast.text].slice(0, modifiers[0]).join('') : cast.text;
    return constant(type, name === 'bpchar' ? text.replace(/(?<! ) +$/, '') : text);
  }
  if (modifiers.length === 0) return cast;
  if (type !== 'numeric') return cast.text.includes('.') ? undefined : cast;
  const rounded = roundDecimal(cast.text, modifiers[1] ?? 0);
  return rounded === undefined ? undefined : constant(type, rounded);
}

/** The text that a predicate on this column holds for a constant that is not NULL. */
export function textForColumn(value: Constant, column: Column, timeZone: string): string | undefined {
  const { type } = column;
  let cast: Constant | undefined;
  if (type === 'other') return undefined;
  if (type === 'enum') cast = value.type === 'unknown' ? value : undefined;
  else if (value.type === 'unknown') {
    cast = convert(value, type, timeZone);
    if (cast && column.singlePrecision) cast = asReal(cast);
  } else if (isMoment(type) && isMoment(value.type)) {
    // A date is compared with a timestamp as a timestamp.
    cast = convert(value, type === 'date' && value.type !== 'date' ? 'timestamp' : type, timeZone);
  } else if (type === value.type || (isNumber(type) && isNumber(value.type))) cast = value;
  return typeof cast?.text === 'string' && parseValue(column, cast.text) !== undefined ? cast.text : undefined;
}
