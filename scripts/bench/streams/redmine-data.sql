-- Eight years of a made-up company's tracker. A few projects and people have most of the rows. Old issues are closed,
-- a third of the projects are dormant, and an issue's tracker, people, version and custom fields follow its project.
SELECT setseed(0.5);
SET max_parallel_workers_per_gather = 0;

-- A number from 0 to n - 1, the low ones far more often.
CREATE FUNCTION pg_temp.skewed(n integer) RETURNS integer LANGUAGE sql AS 'SELECT floor((n + 1) ^ random())::integer - 1';
CREATE FUNCTION pg_temp.word() RETURNS text LANGUAGE sql AS $$
  SELECT (string_to_array('error page login report update export search email user slow invoice upload timeout import '
    'layout cache payment mobile calendar backup printer locale webhook migration certificate deadlock', ' '))[1 + pg_temp.skewed(26)]$$;

INSERT INTO users (id, login, firstname, lastname, type, status, language, mail_notification, created_on, updated_on)
SELECT 100 + i, 'user' || i, 'User', 'Number ' || i, 'User', CASE WHEN i % 11 = 10 THEN 3 ELSE 1 END, 'en', 'none',
  current_date - 3000, current_date - 3000
FROM generate_series(0, 1499) i;
INSERT INTO email_addresses (user_id, address, is_default, created_on, updated_on)
SELECT id, login || '@example.org', true, created_on, created_on FROM users WHERE id >= 100;

-- Twenty families of a parent and nine subprojects. `rank` orders the projects by size.
CREATE TEMP TABLE plan AS
SELECT i + 1 AS id, i / 10 AS family, i % 10 AS place, rank, 4 + 120 / (1 + rank / 3) AS team, rank % 3 = 2 AS is_dormant
FROM generate_series(0, 199) i, LATERAL (SELECT i * 37 % 200 AS rank) r;
INSERT INTO projects (id, name, identifier, description, is_public, parent_id, status, lft, rgt, created_on, updated_on)
SELECT id, 'Project ' || id, 'project-' || id, '', family % 4 = 0, CASE WHEN place > 0 THEN 10 * family + 1 END,
  CASE WHEN is_dormant AND place > 4 THEN 5 ELSE 1 END,
  20 * family + greatest(1, 2 * place), 20 * family + CASE WHEN place = 0 THEN 20 ELSE 2 * place + 1 END,
  current_date - 3000, current_date - 3000
FROM plan;
INSERT INTO enabled_modules (project_id, name)
SELECT id, name FROM plan, unnest('{issue_tracking,time_tracking,news,calendar,gantt}'::text[]) name
WHERE name <> 'time_tracking' OR rank % 5 <> 4;
INSERT INTO projects_trackers SELECT p.id, t.id FROM plan p, trackers t;

-- The teams of one family overlap.
CREATE FUNCTION pg_temp.member(p plan, seat integer) RETURNS integer LANGUAGE sql
  AS 'SELECT 100 + (p.family * 70 + p.place * 3 + seat) % 1500';
INSERT INTO members (user_id, project_id, created_on)
SELECT pg_temp.member(p, seat), id, current_date - 3000 FROM plan p, generate_series(0, team - 1) seat;
INSERT INTO member_roles (member_id, role_id)
SELECT m.id, (SELECT id FROM roles WHERE builtin = 0 ORDER BY position OFFSET CASE WHEN user_id % 7 = 0 THEN 0 WHEN user_id % 7 < 5 THEN 1 ELSE 2 END LIMIT 1)
FROM members m ORDER BY 1;
UPDATE roles SET issues_visibility = 'own' WHERE name = 'Reporter';

INSERT INTO versions (id, project_id, name, effective_date, status, sharing, created_on, updated_on)
SELECT 16 * id + n, id, 'Release ' || n, current_date - 183 * (14 - n), CASE WHEN n < 14 THEN 'closed' ELSE 'open' END, 'none',
  current_date - 3000, current_date - 3000
FROM plan, generate_series(0, 15) n;
INSERT INTO issue_categories (id, project_id, name) SELECT 6 * id + n, id, 'Area ' || n FROM plan, generate_series(0, 5) n;

-- `age` is from 0 to 1. The company grew, so more issues are recent.
CREATE TEMP TABLE drawn AS
SELECT row_number() OVER (ORDER BY age DESC) AS id, project, age, random() > 0.8 * exp(-25 * age) + 0.02 AS is_closed,
  current_date - age * interval '2920 days' AS at
FROM (
  SELECT p.id AS project, CASE WHEN is_dormant THEN 0.5 + age / 2 ELSE age END AS age
  FROM (SELECT pg_temp.skewed(200) AS rank, random() ^ 1.5 AS age FROM generate_series(1, 200000)) d JOIN plan p USING (rank)
) d;
INSERT INTO issues (id, root_id, lft, rgt, project_id, tracker_id, subject, description, status_id, priority_id, author_id,
  assigned_to_id, category_id, fixed_version_id, created_on, updated_on, closed_on, start_date, due_date, done_ratio,
  estimated_hours, is_private)
SELECT d.id, d.id, 1, 2, p.id, 1 + (p.family + pg_temp.skewed(3)) % 3,
  concat_ws(' ', pg_temp.word(), pg_temp.word(), pg_temp.word()),
  concat_ws(' ', 'The', pg_temp.word(), 'fails after the', pg_temp.word(), 'when the', pg_temp.word(), 'is open.'),
  CASE WHEN is_closed THEN 5 + (random() < 0.08)::integer ELSE 1 + pg_temp.skewed(4) END,
  (SELECT id FROM enumerations WHERE type = 'IssuePriority' AND is_default) + CASE WHEN random() < 0.75 THEN 0 ELSE pg_temp.skewed(4) END,
  pg_temp.member(p, team - 1 - pg_temp.skewed(team)),
  CASE WHEN is_closed OR random() < 0.6 THEN pg_temp.member(p, pg_temp.skewed(team)) END,
  CASE WHEN random() < 0.7 THEN 6 * p.id + pg_temp.skewed(6) END,
  CASE WHEN random() < 0.6 THEN 16 * p.id + 15 - floor(age * 16) END,
  at, touched, CASE WHEN is_closed THEN touched END, at, CASE WHEN random() < 0.3 THEN at::date + 30 END,
  CASE WHEN is_closed THEN 100 ELSE 10 * pg_temp.skewed(9) END, CASE WHEN random() < 0.4 THEN 1 + pg_temp.skewed(40) END,
  p.family % 6 = 1 AND random() < 0.2
FROM (SELECT *, least(current_date, at + pg_temp.skewed(200) * interval '1 day') AS touched FROM drawn) d
JOIN plan p ON p.id = d.project ORDER BY d.id;

-- Urgent issues draw more notes and watchers.
INSERT INTO journals (journalized_id, journalized_type, user_id, notes, created_on, private_notes)
SELECT id, 'Issue', CASE WHEN n % 2 = 0 THEN author_id ELSE coalesce(assigned_to_id, author_id) END,
  CASE WHEN random() < 0.6 THEN concat_ws(' ', 'Checked the', pg_temp.word(), 'and the', pg_temp.word()) ELSE '' END,
  created_on + (updated_on - created_on) * n / notes, random() < 0.02
FROM (SELECT *, pg_temp.skewed(3 * priority_id) AS notes FROM issues) i, generate_series(1, notes) n ORDER BY 5;
INSERT INTO journal_details (journal_id, property, prop_key, old_value, value)
SELECT id, 'attr', 'status_id', (1 + id % 3)::text, (2 + id % 4)::text FROM journals WHERE notes = '' OR id % 4 = 0 ORDER BY id;
INSERT INTO watchers (watchable_type, watchable_id, user_id)
SELECT DISTINCT 'Issue', i.id, pg_temp.member(p, pg_temp.skewed(team))
FROM issues i JOIN plan p ON p.id = project_id, generate_series(1, priority_id - 1) WHERE i.id % 3 = 0 ORDER BY 2, 3;
INSERT INTO issue_relations (issue_from_id, issue_to_id, relation_type)
SELECT earlier, id, CASE WHEN random() < 0.8 THEN 'relates' ELSE 'blocks' END
FROM (SELECT id, lag(id, 3) OVER (PARTITION BY project_id ORDER BY id) AS earlier FROM issues) i
WHERE earlier IS NOT NULL AND id % 9 = 0 ORDER BY id;

INSERT INTO time_entries (project_id, user_id, author_id, issue_id, hours, comments, activity_id, spent_on, tyear, tmonth, tweek,
  created_on, updated_on)
SELECT project_id, assigned_to_id, assigned_to_id, id, 0.5 + pg_temp.skewed(8), '',
  (SELECT min(id) FROM enumerations WHERE type = 'TimeEntryActivity') + (tracker_id <> 2)::integer,
  at, extract(year FROM at), extract(month FROM at), extract(week FROM at), at, at
FROM issues, generate_series(1, 1 + estimated_hours::integer / 6) n, LATERAL (SELECT created_on + (updated_on - created_on) / n AS at) t
WHERE assigned_to_id IS NOT NULL AND project_id IN (SELECT id FROM plan WHERE rank % 5 <> 4) ORDER BY at;

INSERT INTO custom_fields (id, type, name, field_format, possible_values, is_for_all, is_filter, searchable, position) VALUES
  (1, 'IssueCustomField', 'Customer', 'string', NULL, true, true, true, 1),
  (2, 'IssueCustomField', 'Severity', 'list', E'---\n- minor\n- major\n- critical\n', true, true, false, 2);
INSERT INTO custom_fields_trackers SELECT f.id, t.id FROM custom_fields f, trackers t;
INSERT INTO custom_values (customized_type, customized_id, custom_field_id, value)
SELECT 'Issue', id, field, CASE
  WHEN field = 2 THEN ('{minor,major,critical}'::text[])[least(3, greatest(1, priority_id - 2 + (random() < 0.2)::integer))]
  WHEN tracker_id = 2 THEN '' ELSE 'Customer ' || (project_id * 5 + pg_temp.skewed(40)) END
FROM issues, generate_series(1, 2) field ORDER BY id, field;

SELECT setval(pg_get_serial_sequence(name, 'id'), 1000000)
FROM unnest('{users,projects,versions,issue_categories,issues,custom_fields}'::text[]) name;
