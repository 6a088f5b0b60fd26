/* What the kinds of probe share: a question that is answered from the cache, or by searches within a budget. */
#ifndef ROWCAST_QUESTION_H
#define ROWCAST_QUESTION_H

#include "probe/probes.h"
#include "probe/search.h"

#include "utils/selfuncs.h"

#pragma GCC visibility push(hidden)

typedef enum ProbeMode
{
	PROBES_OFF,
	PROBES_ON,
	PROBES_FORCED
} ProbeMode;

extern int	probe_mode;
extern double probe_budget_ms;

typedef struct Question Question;

struct Question
{
	const char *kind;			/* with the next three, it tells questions apart */
	List	   *clauses;		/* expressions that it uses besides those of the searches */
	List	   *numbers;		/* and any other settings, as OIDs */
	Search	   *searches[2];
	double		share;			/* of the time that is left for the searches' tables */
	void		(*work) (Question *question, double end_ms);	/* runs in the sandbox, which may cut it short */
	void		(*finish) (Question *question); /* if set, runs afterwards in any case */
	void	   *state;

	void	   *answer;			/* plain data that the caller has zeroed */
	size_t		answer_size;
	double		tolerance;		/* how many written rows the answer survives */
	bool		is_firm;		/* more time would hardly improve it */
};

static inline Expr *
without_relabeling(Expr *expression)
{
	while (IsA(expression, RelabelType))
		expression = ((RelabelType *) expression)->arg;
	return expression;
}

/* 0 unless the expression is a plain column. */
static inline AttrNumber
column_number(Expr *expression)
{
	return IsA(without_relabeling(expression), Var) ? ((Var *) without_relabeling(expression))->varattno : 0;
}

/* question.c */
/* Fills in the answer, or leaves it zeroed if there is no time. */
extern void ask(Probing *probing, Question *question);
/* Whether the role may learn from a probe what this relation holds. */
extern bool may_probe(PlannerInfo *root, RelOptInfo *rel);
/* The relation whose columns the expression uses, or NULL unless there is exactly one. */
extern RelOptInfo *only_relation_of(PlannerInfo *root, Node *expression);
/* Adds a line to EXPLAIN, after the relation's name. */
extern void note_probe(PlannerInfo *root, const RelOptInfo *rel, const char *format, ...) pg_attribute_printf(3, 4);

/* cache.c */
typedef struct CacheKey
{
	uint64		hash;
	double		writes;			/* to the tables so far, or -1 if PostgreSQL does not count them */
	double		tuples;			/* that their pages hold */
	bool		reads_clock;
} CacheKey;

extern CacheKey key_of(const Question *question);
extern bool recall_answer(const CacheKey *key, Question *question);
extern void remember_answer(const CacheKey *key, const Question *question, SandboxResult result);
extern void install_cache(void);

/* filters.c */
extern TableSet probe_filters(Probing *probing, QueryBlock *block, double share);
/* The rows of `rel` that pass its own filters and these safe clauses too, or -1. */
extern double count_rows(Probing *probing, PlannerInfo *root, RelOptInfo *rel, List *clauses, double prior);
/* The same without any filter. */
extern double count_all_rows(Probing *probing, PlannerInfo *root, RelOptInfo *rel);

/* distinct.c */
#define CURVE_POINTS 6

/* How the number of groups grows with the number of rows. The last point is that of all the rows that pass. */
typedef struct GroupCurve
{
	double		rows[CURVE_POINTS];
	double		groups[CURVE_POINTS];
	double		seen;			/* the groups in the sample; 0 if the curve is unknown */
	double		singles;		/* those that were seen once */
	bool		is_exact;
} GroupCurve;

extern bool shows_groups(const Search *search, const Evidence *evidence);
/* The keys are the first outputs. Returns their hash for each hit. */
extern const uint32 *estimate_distinct(const Search *search, int keys, const Evidence *evidence, GroupCurve *curve);
extern double groups_among(const GroupCurve *curve, double rows);

/* groups.c */
/* The expressions that the block groups by, with GROUP BY or DISTINCT. */
extern List *grouping_keys(PlannerInfo *root);
/* The distinct values of a column by PostgreSQL's statistics, with NULL; or infinity if it has none. */
extern double distinct_by_statistics(PlannerInfo *root, Node *column, bool *is_unique);
/* The groups of `keys` among `rows` of the rows of `rel` that pass its filters and these safe clauses, or -1. */
extern double count_table_groups(Probing *probing, PlannerInfo *root, RelOptInfo *rel, List *clauses, List *keys,
								 double rows);
/* The groups of `keys` among the `rows` that a block's joins yield, or -1. */
extern double count_groups(Probing *probing, PlannerInfo *root, List *keys, double rows);

/* having.c. The clauses are conditions on the block's aggregates. */
extern bool is_testable_on_groups(Node *clause);
/* The share of the block's groups that pass these testable clauses, or -1. */
extern double share_of_groups(Probing *probing, PlannerInfo *root, List *clauses);

/* statistics.c */
extern void give_distinct_count(VariableStatData *column, double distinct);

/* group_override.c, derived.c and temporary.c. Each returns whether it has described the column. */
extern bool describe_grouped_column(const Probing *probing, AttrNumber number, VariableStatData *column);
extern bool describe_derived_column(Probing *probing, AttrNumber number, VariableStatData *column);
extern bool describe_temporary_column(Probing *probing, AttrNumber number, VariableStatData *column);

/* derived.c */
extern void probe_derived_filters(Probing *probing);

extern PlannerInfo *block_of_cte(PlannerInfo *root, const RangeTblEntry *rte);
/* The planned block whose output `rel` is, or NULL if there is none that may be looked into. */
extern PlannerInfo *block_behind(PlannerInfo *root, const RelOptInfo *rel);
/* The share of the rows of a subquery, CTE or flattened UNION ALL that pass this safe clause, or -1. */
extern double share_of_derived(Probing *probing, RelOptInfo *rel, Expr *clause);
/* The groups of `keys` among `rows` of the rows of a subquery or CTE, or -1. Sets `is_unique` if it groups by them. */
extern double count_derived_groups(Probing *probing, PlannerInfo *root, RelOptInfo *rel, List *keys, double rows,
								   bool *is_unique);

/* temporary.c: false if the table keeps PostgreSQL's size. */
extern bool size_temporary_table(Probing *probing, QueryBlock *block, RelOptInfo *rel);

/* values.c. Values are lists of Consts, one for each row. The readers return false if they cannot list them all. */
#define MAX_VALUES 100

/* Of the rows of a stored table that pass its own filters and `filter`, which may be NULL. */
extern bool read_values(Probing *probing, PlannerInfo *root, RelOptInfo *rel, Expr *filter, Expr *output, List **values);
/* Of a table, VALUES, unnest(), a subquery or a CTE. */
extern bool values_of(Probing *probing, PlannerInfo *root, RelOptInfo *rel, Expr *output, List **values);
/* Of one output of a block that reads one relation or none. */
extern bool values_of_block(Probing *probing, PlannerInfo *block, AttrNumber column, List **values);
/* The distinct `values` that are neither NULL nor among the `known` ones. */
extern List *new_values(List *values, List *known);
/* The safe filter "column operator ANY (values)", for values of the expression `source`; or NULL. */
extern Expr *filter_for_values(Expr *column, Oid operator, Oid collation, const Expr *source, List *values);

/* scalars.c: the block of the subquery whose one value this is, or NULL. */
extern PlannerInfo *block_of_scalar(const PlannerInfo *root, const Node *value);

/* recursion.c: false unless `rel` is a recursive CTE that can be followed. */
extern bool probe_recursion(Probing *probing, QueryBlock *block, RelOptInfo *rel);
extern bool recursive_values(Probing *probing, PlannerInfo *root, RelOptInfo *rel, AttrNumber column, List **values);

/* derived_joins.c */
typedef struct Equality
{
	List	   *clauses;		/* the RestrictInfos that state it, in either direction */
	Expr	   *sides[2];
	Oid			operator;		/* sides[0] = sides[1] */
	Oid			collation;
} Equality;

extern List *equalities_between(PlannerInfo *root, RelOptInfo *a, RelOptInfo *b);
/* Returns the unsent relations whose joins it has counted. */
extern TableSet probe_derived_joins(Probing *probing, QueryBlock *block);

/* references.c */
/* A column that must equal a key of the few rows that pass another table's filters. */
typedef struct Reference
{
	Expr	   *column;
	Oid			operator;		/* column = key */
	Oid			collation;
	PlannerInfo *root;			/* the other table's block: this one, or a subquery that yields one value */
	RelOptInfo *rel;
	Expr	   *key;
	bool		shares_order;	/* the statement is ordered by the column first. The other table's rows may then be many */
	double		rows;			/* of the column's table, that the planner expects to have such a key */
} Reference;

/* The one that leaves the fewest rows of `rel`, or NULL. */
extern const Reference *find_reference(const Probing *probing, RelOptInfo *rel);
/* Reads the keys, and returns the safe filter "column = ANY (keys)". NULL if they were not all found. */
extern Expr *filter_for_reference(Probing *probing, const Reference *reference);

/* range_joins.c */
extern bool has_range_join(const QueryBlock *block);
extern TableSet probe_range_joins(Probing *probing, QueryBlock *block);
extern const SpecialJoinInfo *special_join_between(const PlannerInfo *root, const RelOptInfo *a, const RelOptInfo *b);
extern void set_selectivities(List *conditions, double share, double special_share);
/* Makes find_pair_share return it, so that a lookup in one relation by the other's rows is costed from it. */
extern void keep_pair_share(Probing *probing, const RelOptInfo *a, const RelOptInfo *b, double share);

/* pairs.c */
/* The clauses that join two tables. `keys` holds the two sides' expressions, in step, for each equality. */
typedef struct JoinClauses
{
	RelOptInfo *rels[2];
	List	   *keys[2];
	List	   *equalities;		/* OpExprs, with the first table on the left */
	List	   *conditions;		/* the other clauses, as expressions */
} JoinClauses;

typedef struct PairCount
{
	double		share;			/* of the pairs that pass the equalities, those that pass the conditions; 0 if unknown */
	double		matched;		/* of the first table's rows, those that have a partner; or -1 */
	bool		is_ceiling;		/* no pair passed, so the share is lower than this */
} PairCount;

extern PairCount count_pairs(Probing *probing, PlannerInfo *root, const JoinClauses *join);

#pragma GCC visibility pop

#endif
