import { execFileSync } from 'node:child_process';
import { existsSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect, test, vi } from 'vitest';
import { buildExtension } from '../../services/bridge/build.js';
import { findInstallation } from '../../services/bridge/installation.js';

const folder = mkdtempSync(join(tmpdir(), 'rowcast-compiler-'));
const { pgConfig: realPgConfig } = await findInstallation();
const realPgxs = execFileSync(realPgConfig, ['--pgxs'], { encoding: 'utf8' }).trim();
afterAll(() => rmSync(folder, { recursive: true }));

function script(name: string, body: string): string {
  const path = join(folder, name);
  writeFileSync(path, `#!/bin/sh\n${body}\n`, { mode: 0o755 });
  return path;
}

/** Builds afresh for the installed server, as if `compiler` had built that server. */
function buildRecording(compiler: string, flags = '') {
  const pgxs = join(folder, 'pgxs.mk');
  writeFileSync(pgxs, `PGXS := ${realPgxs}\ninclude $(PGXS)\nCC = ${compiler}\noverride CFLAGS += ${flags}\n`);
  vi.stubEnv('ROWCAST_CACHE', mkdtempSync(join(folder, 'cache-')));
  const pgConfig = script('pg_config', `[ "$1" = --pgxs ] && echo "${pgxs}" || exec "${realPgConfig}" "$@"`);
  return buildExtension({ pgConfig }).finally(() => vi.unstubAllEnvs());
}

test("builds with cc where the server's own compiler is missing, and had other options and headers", async () => {
  const { library } = await buildRecording('absent-linux-gnu-cc -pipe', '-Wnewer-warning -fnewer -include xlocale.h');
  expect(existsSync(library)).toBe(true);
});

test("keeps the server's own compiler where it exists, and reports its failure", async () => {
  const compiler = script('own-cc', 'echo "own-cc refuses" >&2; exit 1');
  await expect(buildRecording(`${compiler} -pipe`)).rejects.toThrow(/did not build.*own-cc refuses/s);
});
