/* What the extension's files share. docs/internals/planner.md explains the design. */
#ifndef ROWCAST_H
#define ROWCAST_H

#include "postgres.h"

#include <math.h>
#include <netdb.h>
#include <time.h>

#include "lib/stringinfo.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "nodes/pathnodes.h"
#include "optimizer/optimizer.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"

#include "compat.h"
#include "reply.h"

/* The server loads libraries into one namespace. */
#pragma GCC visibility push(hidden)

/* The same limits as services/query/query.ts. */
#define MAX_TABLES 30
#define MAX_PREDICATE_DEPTH 32

#define table_bit(table) ((TableSet) 1 << (table))
#define is_subset(part, whole) (((part) & ~(whole)) == 0)

static inline double
now_ms(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1e3 + now.tv_nsec / 1e6;
}

/* How the planner describes a plain join to its estimators. */
static inline SpecialJoinInfo
inner_join_info(Relids left, Relids right)
{
	return (SpecialJoinInfo) {
		.type = T_SpecialJoinInfo, .jointype = JOIN_INNER,
		.min_lefthand = left, .syn_lefthand = left, .min_righthand = right, .syn_righthand = right,
	};
}

/* settings.c */

typedef enum RowcastMode
{
	MODE_OFF,
	MODE_SHADOW,
	MODE_ON
} RowcastMode;

typedef struct Settings
{
	int			mode;
	char	   *daemon;
	char	   *token;
	int			timeout;
	double		min_cost;
	char	   *skip_query_ids;
	double		shadow_ratio;
	bool		explain;
	bool		send_sql;
} Settings;

extern Settings settings;
extern void define_settings(void);
extern bool is_skipped_query_id(int64 query_id);

/* outcome.c: what became of a query block. When a statement's blocks differ, EXPLAIN names the latest here. */

typedef enum Outcome
{
	OUTCOME_NOTHING_TO_ESTIMATE,
	OUTCOME_POINT_QUERY,
	OUTCOME_PROTECTED,
	OUTCOME_CHEAP,
	OUTCOME_SKIPPED_ID,
	OUTCOME_ANSWERED,			/* this and the rest are counted in rowcast_stats */
	OUTCOME_DECLINED,
	OUTCOME_REFUSED,
	OUTCOME_BACKING_OFF,
	OUTCOME_TIMEOUT,			/* this and the rest are the daemon's failures */
	OUTCOME_UNREACHABLE,
	OUTCOME_OVERLOADED,
	OUTCOME_UNAUTHORIZED,
	OUTCOME_BAD_REPLY
} Outcome;

#define OUTCOMES (OUTCOME_BAD_REPLY + 1)

extern const char *outcome_name(Outcome outcome);
extern const char *outcome_text(Outcome outcome);

/* block.c: the tables of one query block that the daemon is told about */

typedef struct Table
{
	RelOptInfo *rel;
	RangeTblEntry *rte;
	const char *alias;			/* unique in the block */
	double		tuples;
	double		capacity;		/* the most rows that its pages can hold */
	Bitmapset  *columns;		/* those that the request names */
} Table;

typedef struct Block
{
	PlannerInfo *root;
	int			table_count;
	Table		tables[MAX_TABLES];
	TableSet   *sets;			/* by relid: a table's bit, an outer join's tables, or 0 for one left out */
	List	   *keys;			/* the planner's own clauses for the equalities that were sent */
	Reply		reply;
} Block;

/* NULL if no table may be sent. Sets `protected` if one was kept back for privacy. */
extern Block *make_block(PlannerInfo *root, bool *protected);
/* 0 unless all of them are sent. */
extern TableSet set_of(const Block *block, Relids relids);
/* The table that `rel` is, or is a partition or child of; or NULL. */
extern Table *table_of(Block *block, const RelOptInfo *rel);
/* The reply's count, held to what the tables can yield; or -1. */
extern double rows_of(const Block *block, TableSet set);
extern AppendRelInfo *link_to_parent(const PlannerInfo *root, Index relid);

/* table_size.c */
extern void measure_table(PlannerInfo *root, const RelOptInfo *rel, Table *table);

/* privacy.c */
extern bool is_behind_barrier(const PlannerInfo *root);
extern bool may_reveal(PlannerInfo *root, const RelOptInfo *rel);

/* point_query.c */
extern bool is_point_query(PlannerInfo *root);
/* Whether a unique key of `rel` equals values that depend on none of the `open` tables. */
extern bool has_fixed_key(PlannerInfo *root, RelOptInfo *rel, Relids open);

/* rowcast.c: one run of the planner */

#define KEPT_DIFFERENCES 3

typedef struct Difference
{
	const char *tables;
	double		native_rows;
	double		model_rows;
	double		ratio;
} Difference;

typedef struct Report
{
	RowcastMode mode;
	Outcome		outcome;
	char		detail[96];		/* the outcome's cause, or empty */
	int			requests;
	int			counts;			/* applied, or in shadow mode compared */
	double		elapsed_ms;
	Difference	differences[KEPT_DIFFERENCES];	/* the largest first */
} Report;

/* The block that is being planned under `root`, if it has counts to apply. */
extern Block *corrected_block(const PlannerInfo *root);
extern void note_applied(Block *block, TableSet set);

/* request.c, request_joins.c, request_classes.c, predicate.c, constant.c, json.c, clause_sql.c: the request */

typedef struct Column
{
	Table	   *table;
	Var		   *var;
	Oid			type;			/* under any domain */
	Oid			compared_type;	/* after any cast */
} Column;

typedef enum TypeClass
{
	TYPE_OTHER,
	TYPE_NUMBER,
	TYPE_TEXT,
	TYPE_MOMENT,
	TYPE_TIME,
	TYPE_BOOLEAN,
	TYPE_UUID,
	TYPE_ENUM
} TypeClass;

/* False if the daemon could add nothing to PostgreSQL's estimates. */
extern bool write_request(StringInfo out, Block *block);
/* Writes the keys joins, conditions and specialJoins. False if the daemon can judge none of them. */
extern bool write_joins(StringInfo out, Block *block);
/* These two return false for what the protocol cannot say, and may then have written a part. */
extern bool write_predicate(StringInfo out, Block *block, Node *clause);
extern bool write_constant(StringInfo out, Datum value, Oid type, Oid column_type);
extern TypeClass class_of_type(Oid type);
/* Writes the key sql, if rowcast.send_sql asks for it and the clause can stand alone. */
extern void write_clause_sql(StringInfo out, Block *block, Node *clause);

/* operand.c */
extern bool as_column(Block *block, Node *node, Column *column);
extern Const *as_constant(Block *block, Node *node);
/* One of = <> < <= > >=, or NULL if the operator is not that comparison in the column's own order. */
extern const char *comparison_of(Oid operator, Oid collation, const Column *column);
extern bool are_comparable(const Column *a, const Column *b);
extern void write_column_name(StringInfo out, const Column *column);

#define write_literal(out, literal) appendBinaryStringInfo((out), "" literal, sizeof(literal) - 1)
/* False, after writing a placeholder, for text that has no UTF-8 form. */
extern bool write_string(StringInfo out, const char *text);
extern void write_number(StringInfo out, double number);
extern void write_selectivity(StringInfo out, Selectivity selectivity);
/* A comma, unless this is the first element. */
extern void write_separator(StringInfo out);
extern void truncate_to(StringInfo out, int length);

/* address.c, connection.c, daemon.c, work_ahead.c, backoff.c: asking the daemon */

typedef struct Attempt
{
	double		deadline_ms;
	const char *detail;			/* why it failed */
	const Block *block;			/* to work ahead on, once its request is sent */
} Attempt;

extern bool is_valid_address(const char *address);
/* A list that lasts until the next call, or NULL. */
extern const struct addrinfo *resolve_address(const char *address, Attempt *attempt);

/* OUTCOME_ANSWERED once a whole response has come, whatever its status. */
extern Outcome exchange(const StringInfoData *request, Attempt *attempt, HttpResponse *response);
extern void close_connection(void);
extern void work_ahead(const Block *block);

/* Fills the block's reply. Waits at most `*allowance_ms`, and takes what it waited from that. */
extern Outcome ask_daemon(Block *block, double *allowance_ms, Report *report);

extern bool is_backing_off(void);
/* When a pause ends, one session tries the daemon while the others go on pausing. */
extern bool claim_attempt(void);
extern void note_success(void);
extern void note_failure(Outcome outcome, const char *detail);

/* scans.c, parameterized.c, index_cost.c, joins.c, join_pair.c, join_search.c: applying the counts */
extern void correct_tables(Block *block, RelOptInfo *already_costed);
extern void correct_parameterized_paths(Block *block, RelOptInfo *rel);
/* True if the reply had the count, false if it was derived from the table's. */
extern bool correct_parameterized_rows(Block *block, RelOptInfo *rel, ParamPathInfo *info);
/* The cheapest parameterised paths of `inner`, with the rows and costs that they have under this `outer`. */
extern List *probes_from(Block *block, const RelOptInfo *outer, RelOptInfo *inner);
extern void correct_index_costs(RelOptInfo *rel);
/* Sets the join's rows. True if they changed, which makes its paths stale. */
extern bool correct_join(Block *block, RelOptInfo *join);
extern void join_pair(Block *block, RelOptInfo *a, RelOptInfo *b);
extern void install_join_search(void);

/* shadow.c */
extern void compare_rows(Block *block, const RelOptInfo *rel, Report *report);
extern char *describe_difference(const Difference *difference);
extern void log_differences(const Report *report, int64 query_id);

/* explain.c */
extern void install_explain_hooks(void);
extern void offer_report(const PlannedStmt *plan, const Report *report);

/* shared.c: for the whole server when preloaded, else for this session */

#define DAEMON_SLOTS 16

typedef struct DaemonHealth
{
	uint32		key;
	int			failures;		/* in a row */
	bool		warned;			/* of this outage */
	double		retry_at_ms;
	double		quiet_until_ms;
} DaemonHealth;

typedef struct Totals
{
	int64		blocks;
	int64		requests;
	int64		counts;
	double		elapsed_ms;
} Totals;

typedef struct Shared
{
	Totals		totals[OUTCOMES];
	DaemonHealth daemons[DAEMON_SLOTS];
} Shared;

extern void install_shared_memory(void);
/* A spinlock: hold it for a few plain statements only. */
extern Shared *lock_shared(void);
extern void unlock_shared(void);

/* stats.c */
extern void count_block(Outcome outcome, int requests, int64 counts, double elapsed_ms);

#pragma GCC visibility pop

#endif
