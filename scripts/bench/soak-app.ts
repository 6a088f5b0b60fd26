/** The soak's application: a help desk with 200 tenants of very different sizes. All its data is made up. */
import type { Random } from '../../services/support/random.js';

export const TENANTS = 200;
export const LAST_DAY = 30;
const DAY = (day: number | string): string => `(timestamp '2030-01-01' + ${day} * interval '1 day')`;

/** A tenant has 50 agents and 10 queues, whose ids follow from its own. */
const newTickets = (tenant: string, day: string, count: string): string => `
  INSERT INTO tickets (tenant_id, queue_id, agent_id, status, priority, created_at, fields)
  SELECT tenant, tenant * 10 + queue, tenant * 50 + floor(50 * random() ^ 2),
    CASE WHEN random() < 0.6 ^ (${LAST_DAY} - day) THEN 'open' WHEN random() < 0.05 THEN 'waiting' ELSE 'closed' END,
    CASE WHEN queue = 9 THEN 'urgent' WHEN random() < 0.2 THEN 'high' ELSE 'normal' END,
    ${DAY('(day + random())')}, jsonb_build_object('channel', CASE WHEN queue < 5 THEN 'email' ELSE 'chat' END)
  FROM (SELECT ${tenant} AS tenant, ${day} AS day, floor(10 * random() ^ 2) AS queue FROM generate_series(1, ${count})) drawn
  RETURNING id, tenant_id, agent_id, created_at`;

/** Each new ticket comes with its first events. */
const withEvents = (tickets: string): string => `
  WITH added AS (${tickets})
  INSERT INTO events SELECT id, tenant_id, agent_id, kind, created_at
  FROM added, unnest('{created, replied, escalated}'::text[]) AS kind WHERE kind <> 'escalated' OR id % 20 = 0`;

const partition = (from: number, to: number): string =>
  `CREATE TABLE events_${from} PARTITION OF events FOR VALUES FROM (${DAY(from)}) TO (${DAY(to)});`;

export const SCHEMA = `
  SELECT setseed(0.5);
  CREATE TABLE tenants (id int PRIMARY KEY, plan text NOT NULL, region text NOT NULL);
  CREATE TABLE agents (id int PRIMARY KEY, tenant_id int NOT NULL REFERENCES tenants, role text NOT NULL);
  CREATE TABLE queues (id int PRIMARY KEY, tenant_id int NOT NULL REFERENCES tenants, name text NOT NULL);
  CREATE TABLE tickets (id serial PRIMARY KEY, tenant_id int NOT NULL, queue_id int NOT NULL, agent_id int NOT NULL,
    status text NOT NULL, priority text NOT NULL, created_at timestamp NOT NULL, fields jsonb NOT NULL);
  CREATE TABLE events (ticket_id int NOT NULL, tenant_id int NOT NULL, agent_id int NOT NULL, kind text NOT NULL,
    at timestamp NOT NULL) PARTITION BY RANGE (at);
  ${partition(0, 10)} ${partition(10, 20)} ${partition(20, LAST_DAY + 1)}
  INSERT INTO tenants SELECT t, CASE WHEN t < 10 THEN 'enterprise' WHEN t < 60 THEN 'team' ELSE 'free' END,
    ('{eu, us, asia}'::text[])[1 + t % 3] FROM generate_series(0, ${TENANTS}) t;
  INSERT INTO agents SELECT a, a / 50, CASE WHEN a % 50 < 5 THEN 'lead' ELSE 'agent' END
    FROM generate_series(0, ${TENANTS} * 50 + 49) a;
  INSERT INTO queues SELECT q, q / 10, 'queue ' || q % 10 FROM generate_series(0, ${TENANTS} * 10 + 9) q;
  ${withEvents(newTickets(`floor(${TENANTS} * random() ^ 4)`, `floor(generate_series * ${LAST_DAY + 1} / 60001.0)`, '60000'))};
  ALTER TABLE tickets ADD FOREIGN KEY (tenant_id) REFERENCES tenants, ADD FOREIGN KEY (queue_id) REFERENCES queues,
    ADD FOREIGN KEY (agent_id) REFERENCES agents;
  CREATE INDEX ON agents (tenant_id);
  CREATE INDEX ON queues (tenant_id);
  CREATE INDEX ON tickets (tenant_id, status);
  CREATE INDEX ON tickets (created_at);
  CREATE INDEX ON tickets (agent_id);
  CREATE INDEX ON events (ticket_id);
  CREATE INDEX ON events (tenant_id, at)`;

/** A new day begins in a new partition, the oldest is dropped, and a large tenant moves in. */
export const NEW_PARTITION = `
  ${partition(LAST_DAY + 1, LAST_DAY + 10)}
  DROP TABLE events_0;
  ${withEvents(newTickets(String(TENANTS), String(LAST_DAY + 1), '4000'))}`;

export const MIGRATION = `
  ALTER TABLE tickets ADD COLUMN due_at timestamp;
  ALTER TABLE agents ALTER COLUMN role TYPE varchar(20);
  UPDATE tickets SET status = 'archived' WHERE status = 'closed' AND created_at < ${DAY(12)};
  UPDATE tickets SET due_at = created_at + interval '2 days' WHERE status = 'open';
  CREATE TABLE ratings (ticket_id int PRIMARY KEY REFERENCES tickets, score int NOT NULL);
  INSERT INTO ratings SELECT id, CASE priority WHEN 'urgent' THEN 1 ELSE 3 + id % 3 END FROM tickets WHERE id % 4 = 0`;

export interface Draw {
  readonly random: Random;
  readonly tenant: number;
  readonly day: number;
}

export interface Statement {
  readonly name: string;
  readonly sql: string;
  values(draw: Draw): unknown[];
  /** Kept as a prepared statement, as some drivers do. */
  readonly isPrepared?: boolean;
  readonly afterMigration?: boolean;
}

const ofTenant = ({ tenant }: Draw): unknown[] => [tenant];
const ofTenantAndDay = ({ tenant, day }: Draw): unknown[] => [tenant, day];
const ofTicket = ({ random }: Draw): unknown[] => [1 + random.below(60_000)];

export const WRITES: readonly Statement[] = [
  { name: 'open tickets', sql: withEvents(newTickets('$1::int', '$2::int', '8')), values: ofTenantAndDay },
  {
    name: 'close tickets',
    sql: `UPDATE tickets SET status = 'closed'
      WHERE id IN (SELECT id FROM tickets WHERE tenant_id = $1 AND status = 'open' LIMIT 7)`,
    values: ofTenant,
  },
];

/** Each orders its rows fully, so that two plans' results can be compared. */
export const READS: readonly Statement[] = [
  { name: 'one ticket', sql: 'SELECT * FROM tickets WHERE id = $1', values: ofTicket },
  {
    name: "a ticket's history",
    sql: 'SELECT kind, at, role FROM events e JOIN agents a ON a.id = e.agent_id WHERE ticket_id = $1 ORDER BY 1, 2, 3',
    values: ofTicket,
  },
  {
    name: 'inbox',
    sql: `SELECT t.id, q.name FROM tickets t JOIN queues q ON q.id = t.queue_id AND q.tenant_id = t.tenant_id
      WHERE t.tenant_id = $1 AND status = 'open' ORDER BY created_at DESC, t.id LIMIT 25`,
    values: ofTenant,
  },
  {
    name: 'counts by status',
    sql: 'SELECT status, count(*) FROM tickets WHERE tenant_id = $1 GROUP BY 1 ORDER BY 1',
    values: ofTenant,
    isPrepared: true,
  },
  {
    name: 'oldest waiting',
    sql: "SELECT id FROM tickets WHERE tenant_id = $1 AND status = 'waiting' ORDER BY created_at, id LIMIT 5",
    values: ofTenant,
    isPrepared: true,
  },
  {
    name: "agents' day",
    sql: `SELECT a.id, count(*) FROM events e JOIN tickets t ON t.id = e.ticket_id AND t.tenant_id = e.tenant_id
      JOIN agents a ON a.id = t.agent_id AND a.tenant_id = t.tenant_id
      WHERE e.tenant_id = $1 AND e.at >= ${DAY('$2::int')} AND t.status = 'open' GROUP BY 1 ORDER BY 1`,
    values: ofTenantAndDay,
  },
  {
    name: 'urgent chats',
    sql: `SELECT a.role, count(*) FROM tickets t JOIN agents a ON a.id = t.agent_id JOIN events e ON e.ticket_id = t.id
      WHERE t.tenant_id = $1 AND priority = 'urgent' AND fields->>'channel' = 'chat' GROUP BY 1 ORDER BY 1`,
    values: ofTenant,
  },
  {
    name: 'never escalated',
    sql: `SELECT count(*) FROM tickets t WHERE tenant_id = $1 AND status = 'open' AND priority = 'high'
      AND NOT EXISTS (SELECT FROM events e WHERE e.ticket_id = t.id AND e.tenant_id = t.tenant_id AND kind = 'escalated')`,
    values: ofTenant,
  },
  {
    name: 'backlog by region',
    sql: `SELECT n.region, q.name, count(*) FROM tenants n JOIN queues q ON q.tenant_id = n.id
      JOIN tickets t ON t.queue_id = q.id AND t.tenant_id = n.id
      WHERE n.plan = $1 AND t.status = 'open' AND t.created_at >= ${DAY('$2::int')} GROUP BY 1, 2 ORDER BY 1, 2`,
    values: ({ random, day }) => [random.pick(['enterprise', 'team', 'free']), day],
  },
  {
    name: 'poor ratings',
    sql: `SELECT t.queue_id, count(*) FROM tickets t JOIN ratings r ON r.ticket_id = t.id
      WHERE t.tenant_id = $1 AND t.status = 'archived' AND score < 3 GROUP BY 1 ORDER BY 1`,
    values: ofTenant,
    afterMigration: true,
  },
];
