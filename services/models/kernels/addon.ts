/** Compiles a kernel's C file on first use and loads it. Without a compiler, callers use their portable twin. */
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { cachePath, packagePath } from '../../support/package-files.js';

const require = createRequire(import.meta.url);
const SOURCES = packagePath('services', 'models', 'kernels');
// No -march: each kernel picks its instructions when it runs.
const FLAGS = ['-O3', '-std=gnu11', '-fPIC', '-shared', '-pthread', '-fvisibility=hidden'];

function binaryName(name: string): string {
  const hash = createHash('sha256').update(FLAGS.join(' '));
  for (const file of readdirSync(SOURCES).sort()) {
    if (file === `${name}.c` || file.endsWith('.h')) hash.update(readFileSync(join(SOURCES, file)));
  }
  return `${name}-${process.platform}-${process.arch}-${hash.digest('hex').slice(0, 16)}.node`;
}

function compile(name: string, target: string): void {
  mkdirSync(dirname(target), { recursive: true });
  const { include_dir: headers } = require('node-api-headers') as { include_dir: string };
  const linking = process.platform === 'darwin' ? ['-undefined', 'dynamic_lookup'] : ['-lm'];
  const partial = `${target}.${process.pid}`;
  const args = [...FLAGS, '-I', headers, join(SOURCES, `${name}.c`), '-o', partial, ...linking];
  execFileSync(process.env.CC || 'cc', args, { stdio: 'pipe' });
  renameSync(partial, target);
}

/** The exports of kernels/NAME.c; undefined when it cannot be built or ROWCAST_KERNELS is `portable`. */
export function loadAddon<Exports>(name: string): Exports | undefined {
  if (process.env.ROWCAST_KERNELS === 'portable') return undefined;
  const file = binaryName(name);
  const places = [packagePath('.cache', 'kernels', file), cachePath('kernels', file)];
  const built = places.find((place) => existsSync(place));
  let failure: unknown;
  for (const place of built ? [built] : places) {
    try {
      if (!built) compile(name, place);
      return require(place) as Exports;
    } catch (error) {
      failure = error;
    }
  }
  if (process.env.ROWCAST_KERNELS === 'native') throw failure;
  return undefined;
}
