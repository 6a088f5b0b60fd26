/** Exact arithmetic on the text of integer and numeric constants. */

const PLAIN = /^([+-]?)(\d{0,400})(?:\.(\d{0,400}))?(?:e([+-]?\d{1,2}))?$/i;
const QUOTIENT_DIGITS = 20;

/** units / 10^scale. */
type Decimal = readonly [units: bigint, scale: number];

const power = (exponent: number): bigint => 10n ** BigInt(exponent);
const magnitude = (value: bigint): bigint => (value < 0n ? -value : value);

function read(text: string): Decimal | undefined {
  const [, sign, whole, fraction = '', exponent = 0] = PLAIN.exec(text) ?? [];
  if (!whole && !fraction) return undefined;
  const [units, scale] = [BigInt(sign + whole + fraction), fraction.length - Number(exponent)];
  return scale < 0 ? [units * power(-scale), 0] : [units, scale];
}

function write([units, scale]: Decimal): string {
  const digits = String(magnitude(units)).padStart(scale + 1, '0');
  return (units < 0n ? '-' : '') + (scale ? `${digits.slice(0, -scale)}.${digits.slice(-scale)}` : digits);
}

/** Halves round away from zero. */
function divide(dividend: bigint, divisor: bigint): bigint {
  const quotient = (2n * magnitude(dividend) + magnitude(divisor)) / (2n * magnitude(divisor));
  return dividend < 0n === divisor < 0n ? quotient : -quotient;
}

export function roundDecimal(text: string, scale: number): string | undefined {
  const value = read(text);
  if (!value || scale < 0 || scale > 400) return undefined;
  return write([divide(value[0] * power(scale), power(value[1])), scale]);
}

export function calculate(left: string, op: string, right: string, asIntegers: boolean): string | undefined {
  const [x, y] = [read(left), read(right)];
  if (!x || !y) return undefined;
  const scale = Math.max(x[1], y[1]);
  const [a, b] = [x[0] * power(scale - x[1]), y[0] * power(scale - y[1])];
  if (op === '+' || op === '-') return write([op === '+' ? a + b : a - b, scale]);
  if (op === '*') return write([x[0] * y[0], x[1] + y[1]]);
  if (b === 0n) return undefined;
  if (op === '%') return write([a % b, scale]);
  if (op !== '/') return undefined;
  return write(asIntegers ? [a / b, 0] : [divide(a * power(QUOTIENT_DIGITS), b), QUOTIENT_DIGITS]);
}
