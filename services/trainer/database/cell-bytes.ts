/** The commonest forms of numbers and times, read from bytes without making a string. Other forms give NaN. */

const ZERO = 48;
const MINUS = 45;
const POINT = 46;
const PLUS = 43;
/** A double holds any whole number of this many digits, so one division gives the correctly rounded value. */
const EXACT_DIGITS = 15;
const POWERS_OF_TEN = Array.from({ length: EXACT_DIGITS + 1 }, (_, power) => Number(`1e${power}`));
/** The years in which a double holds every microsecond. */
const [FIRST_YEAR, LAST_YEAR] = [1800, 2200];
const MONTH_STARTS = Float64Array.from(
  { length: 12 * (LAST_YEAR - FIRST_YEAR) },
  (_, month) => (Date.UTC(FIRST_YEAR, month) - Date.UTC(2000, 0)) * 1000,
);

export function readNumber(bytes: Buffer, start: number, end: number): number {
  const first = bytes[start] === MINUS ? start + 1 : start;
  if (end - first > EXACT_DIGITS) return Number.NaN;
  let digits = 0;
  let decimals = 0;
  for (let at = first; at < end; at++) {
    const digit = bytes[at] - ZERO;
    if (digit >= 0 && digit <= 9) digits = 10 * digits + digit;
    else if (bytes[at] === POINT) decimals = end - at - 1;
    else return Number.NaN;
  }
  const value = decimals === 0 ? digits : digits / POWERS_OF_TEN[decimals];
  return first === start ? value : 0 - value;
}

function twoDigits(bytes: Buffer, at: number): number {
  return 10 * (bytes[at] - ZERO) + bytes[at + 1] - ZERO;
}

/** A date, or a timestamp as DateStyle ISO prints it in UTC, as microseconds since 2000. */
export function readDateTime(bytes: Buffer, start: number, end: number): number {
  const year = 100 * twoDigits(bytes, start) + twoDigits(bytes, start + 2);
  const endsInDigit = bytes[end - 1] <= ZERO + 9;
  if (bytes[start + 4] !== MINUS || !endsInDigit || year < FIRST_YEAR || year >= LAST_YEAR) return Number.NaN;
  const month = 12 * (year - FIRST_YEAR) + twoDigits(bytes, start + 5) - 1;
  const midnight = MONTH_STARTS[month] + (twoDigits(bytes, start + 8) - 1) * 86_400e6;
  if (end - start === 10) return midnight;
  const seconds =
    3600 * twoDigits(bytes, start + 11) + 60 * twoDigits(bytes, start + 14) + twoDigits(bytes, start + 17);
  const last = bytes[end - 3] === PLUS ? end - 3 : end;
  let micros = 0;
  for (let at = start + 20; at < start + 26; at++) micros = 10 * micros + (at < last ? bytes[at] - ZERO : 0);
  return midnight + seconds * 1e6 + micros;
}
