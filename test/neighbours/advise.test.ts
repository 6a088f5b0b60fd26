/** Advice beside pg_hint_plan and hypopg. neighbours.test.ts fails where they are required and missing. */
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { adviceScript } from '../../services/advice/index.js';
import { findInstallation } from '../../services/bridge/installation.js';
import { ORDERS, useManagedServer } from '../advice/fixture.js';

const { shareFolder } = await findInstallation();
const isMissing = ['pg_hint_plan', 'hypopg'].some(
  (name) => !existsSync(join(shareFolder, 'extension', `${name}.control`)),
);
const database = useManagedServer('pg_hint_plan,pg_stat_statements', isMissing);

// No statistics reach the CTE's columns, and no index helps, since `fee` is a CTE too.
const joined = (region: number) => `WITH t AS (SELECT * FROM orders OFFSET 0), f AS (SELECT * FROM fee OFFSET 0)
  SELECT sum(cents) FROM t LEFT JOIN f USING (fee_no) WHERE region + 0 = ${region} AND depot + 0 = ${region}`;

test.skipIf(isMissing)(
  'a hint comes as a comment, or with the right as a row that holds for other constants',
  async () => {
    const db = await database(ORDERS, 'CREATE EXTENSION pg_hint_plan; REVOKE ALL ON hint_plan.hints FROM PUBLIC');
    const commented = await db.advise(joined(7));
    expect(commented.statements[0].notes.join()).toContain('lacks the right INSERT on hint_plan.hints');
    const { statement } = commented.fixes.find(({ kind }) => kind === 'hint');
    expect(db.psql(`EXPLAIN ${statement}`)).not.toContain('Nested Loop');

    await db.admin.query('GRANT USAGE ON SCHEMA hint_plan TO PUBLIC; GRANT SELECT ON hint_plan.hints TO PUBLIC');
    await db.admin.query('GRANT INSERT, DELETE ON hint_plan.hints TO dba');
    const advice = await db.advise(joined(7));
    const { undo } = advice.fixes.find(({ kind }) => kind === 'hint-table');
    db.psql(adviceScript(advice));
    expect(db.psql(`EXPLAIN ${joined(9)}`)).not.toContain('Nested Loop');
    db.psql(undo.join(';'));
    expect(db.psql(`EXPLAIN ${joined(9)}`)).toContain('Nested Loop');
  },
);

test.skipIf(isMissing)('hypopg confirms that the planner would use an index', async () => {
  const db = await database(ORDERS, 'CREATE EXTENSION hypopg');
  const { fixes } = await db.advise(
    'SELECT (SELECT id FROM orders WHERE id = 28001 - cents) FROM fee WHERE fee_no < 50',
  );
  expect(fixes).toMatchObject([{ title: 'Index orders (id)', evidence: 'hypopg' }]);
});
