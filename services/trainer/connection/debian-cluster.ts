/** Debian's psql is a wrapper that picks a cluster when no host or port is given. This picks the same one. */
import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';

const LIST_CLUSTERS = '/usr/bin/pg_lsclusters';

/** The port of the cluster that PGCLUSTER names, such as 15/main, or else of the only cluster. */
export function debianClusterPort(): string | undefined {
  if (!existsSync(LIST_CLUSTERS)) return undefined;
  const { stdout } = spawnSync(LIST_CLUSTERS, ['--no-header'], { encoding: 'utf8', timeout: 10_000 });
  const clusters = [...(stdout ?? '').matchAll(/^(\S+) +(\S+) +(\d+) /gm)];
  const { PGCLUSTER } = process.env;
  const found = clusters.filter(([, version, name]) => !PGCLUSTER || PGCLUSTER === `${version}/${name}`);
  return found.length === 1 ? found[0][3] : undefined;
}
