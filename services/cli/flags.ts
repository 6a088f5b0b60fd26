import { InvalidArgumentError, Option } from 'commander';

export function dbOption(): Option {
  return new Option(
    '--db <database>',
    'a URL, a name or keyword=value pairs, as psql takes them (default: the PG* variables)',
  );
}

export function seedOption(): Option {
  return new Option('--seed <n>', 'makes the run repeatable').argParser(wholeNumber(0)).default(1);
}

export function jsonOption(): Option {
  return new Option('--json', 'print JSON');
}

export function wholeNumber(least: number, most = Number.MAX_SAFE_INTEGER): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
    const range = most === Number.MAX_SAFE_INTEGER ? `of ${least} or more` : `from ${least} to ${most}`;
    throw new InvalidArgumentError(`Give a whole number ${range}.`);
  };
}

/** For a flag that may be given several times. */
export function collect(text: string, earlier: readonly string[] = []): string[] {
  return [...earlier, text];
}

export function printJson(value: unknown): void {
  console.log(JSON.stringify(value, null, 2));
}

export function printProgress(message: string): void {
  console.error(message);
}

/** For a NAME=VALUE flag that may be given several times. */
export function collectSetting(text: string, earlier: Readonly<Record<string, string>> = {}): Record<string, string> {
  const at = text.indexOf('=');
  if (at < 1) throw new InvalidArgumentError('Write it as NAME=VALUE.');
  return { ...earlier, [text.slice(0, at)]: text.slice(at + 1) };
}
