/** Date arithmetic on wall-clock times, as microseconds since 2000-01-01. */
import { formatDateTime, parseDateTime } from '../time-values.js';

export const DAY = 86_400e6;
const EPOCH_MS = Date.UTC(2000, 0, 1);

export type Interval = readonly [months: number, days: number, micros: number];

const UNITS: readonly (readonly [RegExp, Interval])[] = [
  [/^(?:y|yrs?|years?)$/, [12, 0, 0]],
  [/^(?:mons?|months?)$/, [1, 0, 0]],
  [/^(?:w|weeks?)$/, [0, 7, 0]],
  [/^(?:d|days?)$/, [0, 1, 0]],
  [/^(?:h|hrs?|hours?)$/, [0, 0, 3600e6]],
  [/^(?:m|mins?|minutes?)$/, [0, 0, 60e6]],
  [/^(?:s|secs?|seconds?)$/, [0, 0, 1e6]],
  [/^(?:ms|milliseconds?)$/, [0, 0, 1e3]],
  [/^(?:us|microseconds?)$/, [0, 0, 1]],
];
const PART = /\s*([+-]?)(?:(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))?|(\d+(?:\.\d+)?) *([a-z]+))/gy;

/** Undefined where a fraction of a month or a day would spill over, which has rules of its own. */
export function scaleInterval([months, days, micros]: Interval, factor: number): Interval | undefined {
  const scaled = [months * factor, days * factor, Math.round(micros * factor)] as const;
  return scaled.every(Number.isSafeInteger) ? scaled : undefined;
}

/** Reads forms such as `1 year 2 mons -3 days 04:05:06`. */
export function parseInterval(text: string): Interval | undefined {
  const total: [number, number, number] = [0, 0, 0];
  let read = 0;
  for (const [whole, sign, hours, minutes, seconds, amount, unit] of text.toLowerCase().matchAll(PART)) {
    const one = UNITS.find(([names]) => names.test(unit ?? 's'))?.[1];
    const count = Number(amount ?? Number(hours) * 3600 + Number(minutes) * 60 + Number(seconds ?? 0));
    const part = one && scaleInterval(one, sign === '-' ? -count : count);
    if (!part) return undefined;
    for (let i = 0; i < 3; i++) total[i] += part[i];
    read += whole.length;
  }
  return read > 0 && read === text.trimEnd().length ? total : undefined;
}

export function formatInterval([months, days, micros]: Interval): string {
  return `${months} mons ${days} days ${micros} microseconds`;
}

export function fromUnixMs(ms: number): number {
  return (ms - EPOCH_MS) * 1000;
}

function dateOf(wall: number): Date {
  return new Date(EPOCH_MS + Math.floor(wall / DAY) * 86_400e3);
}

/** A month after 31 January is the last day of February. */
export function addMonths(wall: number, months: number): number {
  const date = dateOf(wall);
  const [midnight, day] = [date.getTime(), date.getUTCDate()];
  date.setUTCMonth(date.getUTCMonth() + months + 1, 0);
  date.setUTCDate(Math.min(day, date.getUTCDate()));
  return wall + (date.getTime() - midnight) * 1000;
}

const FIXED_UNITS = new Map([
  ['second', 1e6],
  ['minute', 60e6],
  ['hour', 3600e6],
  ['day', DAY],
]);
const MONTH_UNITS = new Map([
  ['month', 1],
  ['quarter', 3],
  ['year', 12],
]);

/** date_trunc. */
export function truncate(unit: string, wall: number): number | undefined {
  const [size, months, date] = [FIXED_UNITS.get(unit), MONTH_UNITS.get(unit), dateOf(wall)];
  if (size) return Math.floor(wall / size) * size;
  if (months) return fromUnixMs(date.setUTCMonth(date.getUTCMonth() - (date.getUTCMonth() % months), 1));
  return unit === 'week' ? fromUnixMs(date.getTime()) - ((date.getUTCDay() + 6) % 7) * DAY : undefined;
}

/** NaN in a zone that ICU does not know. */
export function toInstant(wall: number, timeZone: string): number {
  return Number.isNaN(wall) ? wall : (parseDateTime(formatDateTime(wall, 'timestamp'), timeZone) ?? Number.NaN);
}

export function toWallClock(instant: number, timeZone: string): number {
  if (!Number.isFinite(instant)) return instant;
  // The second step corrects a first guess that fell across a change of offset.
  const guess = instant + (instant - toInstant(instant, timeZone));
  return guess + (instant - toInstant(guess, timeZone));
}
