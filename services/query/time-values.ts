/** Dates and times as microseconds since 2000-01-01, PostgreSQL's own epoch. Exact within 285 years of it. */

const EPOCH_MS = Date.UTC(2000, 0, 1);
const DATE_TIME =
  /^(\d{4,6})-(\d{1,2})-(\d{1,2})(?:[ T]+(\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?))? ?(Z|UTC|[+-]\d{1,2}(?::?\d\d){0,2})?( BC)?$/i;
const TIME = /^(\d{1,2}):([0-5]\d)(?::([0-6]\d(?:\.\d+)?))?$/;
const OFFSET = /([+-])(\d{1,2}):?(\d\d)?:?(\d\d)?$/;

export function parseTime(text: string): number | undefined {
  const match = TIME.exec(text);
  if (!match || Number(match[1]) > 24) return undefined;
  return (Number(match[1]) * 60 + Number(match[2])) * 60e6 + Math.round(Number(match[3] ?? 0) * 1e6);
}

function offsetMs(offset: string): number {
  const match = OFFSET.exec(offset);
  if (!match) return 0;
  const seconds = Number(match[2]) * 3600 + Number(match[3] ?? 0) * 60 + Number(match[4] ?? 0);
  return (match[1] === '-' ? -1000 : 1000) * seconds;
}

const zoneFormats = new Map<string, Intl.DateTimeFormat>();

/** The offset in force at a wall-clock time, or undefined for a zone that ICU does not know. */
function zoneOffsetMs(timeZone: string, wallMs: number): number | undefined {
  if (timeZone === 'UTC' || timeZone === 'Etc/UTC') return 0;
  try {
    const format = zoneFormats.get(timeZone) ?? new Intl.DateTimeFormat('en', { timeZone, timeZoneName: 'longOffset' });
    zoneFormats.set(timeZone, format);
    return offsetMs(format.format(wallMs - offsetMs(format.format(wallMs))));
  } catch {
    return undefined;
  }
}

const PLAIN_DATE_TIME =
  /^[1-9]\d{3}-(?:0[1-9]|1[0-2])-(?:0[1-9]|1\d|2[0-8]) (?:[01]\d|2[0-3]):[0-5]\d:[0-5]\d(?:\.\d{1,6})?$/;

/** The form in which most timestamps come, read without allocating. */
function parsePlainDateTime(text: string): number {
  const digits = (from: number, to: number): number => {
    let value = 0;
    for (let at = from; at < to; at++) value = value * 10 + (at < text.length ? text.charCodeAt(at) - 48 : 0);
    return value;
  };
  const ms = Date.UTC(digits(0, 4), digits(5, 7) - 1, digits(8, 10), digits(11, 13), digits(14, 16), digits(17, 19));
  return (ms - EPOCH_MS) * 1000 + digits(20, 26);
}

/** ISO forms only, since others depend on DateStyle. Without `timeZone` an offset is ignored, as for a timestamp. */
export function parseDateTime(text: string, timeZone?: string): number | undefined {
  if (!timeZone && PLAIN_DATE_TIME.test(text)) return parsePlainDateTime(text);
  const match = DATE_TIME.exec(text);
  if (!match) return /^[+-]?infinity$/i.test(text) ? (text[0] === '-' ? -Infinity : Infinity) : undefined;
  const [month, day] = [Number(match[2]) - 1, Number(match[3])];
  const date = new Date(0);
  const midnightMs = date.setUTCFullYear(match[6] ? 1 - Number(match[1]) : Number(match[1]), month, day);
  const time = match[4] ? parseTime(match[4]) : 0;
  if (date.getUTCMonth() !== month || time === undefined) return undefined;
  const offset = !timeZone ? 0 : match[5] ? offsetMs(match[5]) : zoneOffsetMs(timeZone, midnightMs + time / 1000);
  return offset === undefined ? undefined : (midnightMs - offset - EPOCH_MS) * 1000 + time;
}

const DAY = 86_400e6;
const pad = (value: number, width = 2): string => String(value).padStart(width, '0');

export function formatTime(micros: number): string {
  const seconds = Math.floor(micros / 1e6);
  const fraction = micros % 1e6 ? `.${pad(micros % 1e6, 6).replace(/0+$/, '')}` : '';
  return `${pad(Math.floor(seconds / 3600))}:${pad(Math.floor(seconds / 60) % 60)}:${pad(seconds % 60)}${fraction}`;
}

export function formatDateTime(micros: number, type: 'date' | 'timestamp' | 'timestamptz'): string {
  if (!Number.isFinite(micros)) return micros > 0 ? 'infinity' : '-infinity';
  const days = Math.floor(micros / DAY);
  const time = Math.round(micros - days * DAY);
  const date = new Date(EPOCH_MS + days * 86_400e3);
  const year = date.getUTCFullYear();
  const day = `${pad(year > 0 ? year : 1 - year, 4)}-${pad(date.getUTCMonth() + 1)}-${pad(date.getUTCDate())}`;
  const clock = type === 'date' && time === 0 ? '' : ` ${formatTime(time)}${type === 'timestamptz' ? '+00' : ''}`;
  return `${day}${clock}${year > 0 ? '' : ' BC'}`;
}
