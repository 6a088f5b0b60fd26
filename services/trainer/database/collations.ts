/** How a collation orders text, as a language tag for Intl.Collator. */
import type pg from 'pg';
import { attempt } from './connection.js';

// The names of the locale columns differ between major versions, so they are read through JSON.
const COLLATIONS = `
  SELECT c.oid, c.oid::regcollation::text AS name, c.collisdeterministic AS "isDeterministic",
    CASE WHEN collprovider = 'd' THEN coalesce(d->>'datlocale', d->>'daticulocale', d->>'datcollate')
      ELSE coalesce(j->>'colllocale', j->>'colliculocale', j->>'collcollate') END AS locale
  FROM pg_collation c, to_jsonb(c) j, pg_database own, to_jsonb(own) d
  WHERE c.oid = ANY ($1) AND datname = current_database()`;

export interface Collation {
  /** Absent for the order of code points. */
  readonly tag?: string;
  /** Under a non-deterministic collation, different strings can be equal. */
  readonly isDeterministic: boolean;
}

/** What the server does, which a name does not tell: under musl, `en_US.UTF-8` orders by code point. */
interface Behaviour {
  readonly byCodePoint: boolean;
  readonly upperFirst: boolean;
  readonly numeric: boolean;
}

/** `en_US.UTF-8` and `en-US` both give `en-US`. */
export function languageTag(locale: string | null, behaviour: Behaviour): string | undefined {
  if (behaviour.byCodePoint) return undefined;
  const [, language = 'und', region] = /^([a-z]{2,3})(?:[_-]([A-Z]{2}))?(?![A-Za-z])/.exec(locale ?? '') ?? [];
  // Intl reads "und" as this machine's own locale, and English has the root order.
  const base = language === 'und' ? 'en' : region ? `${language}-${region}` : language;
  const options = [behaviour.upperFirst && 'kf-upper', behaviour.numeric && 'kn'].filter(Boolean);
  return options.length > 0 ? `${base}-u-${options.join('-')}` : base;
}

export async function readCollations(client: pg.Client, oids: readonly number[]): Promise<Map<number, Collation>> {
  const collations = new Map<number, Collation>();
  for (const { oid, name, locale, isDeterministic } of (await client.query(COLLATIONS, [oids])).rows) {
    const before = (a: string, b: string): string => `'${a}'::text < '${b}' COLLATE ${name}`;
    const probe = await attempt(client, () =>
      client.query<Behaviour>(
        `SELECT ${before('B', 'a')} AS "byCodePoint", ${before('A', 'a')} AS "upperFirst", ${before('9', '10')} AS numeric`,
      ),
    );
    // The collation's schema may be closed to this role, and then its locale's name must do.
    const byName = { byCodePoint: /^(C|POSIX|PG_\w+)(\.|$)/i.test(locale ?? 'C'), upperFirst: false, numeric: false };
    collations.set(oid, { tag: languageTag(locale, probe instanceof Error ? byName : probe.rows[0]), isDeterministic });
  }
  return collations;
}
