/* What the rewrites of a parsed query share, and those rewrites. */
#ifndef ROWCAST_REWRITE_QUERIES_H
#define ROWCAST_REWRITE_QUERIES_H

#include "common.h"

#pragma GCC visibility push(hidden)

/* One level of a statement: the statement itself, a subquery, a view or a CTE. */
typedef struct QueryLevel
{
	Query	   *query;
	struct QueryLevel *parent;
	int			copies;			/* the most copies that split_or has made of any part of it */
} QueryLevel;

/* levels.c */
extern List *levels_of(Query *statement);
extern QueryLevel *level_under(QueryLevel *parent, Query *query);
extern QueryLevel *level_above(QueryLevel *level, int steps);
extern QueryLevel *level_read_by(QueryLevel *level, const RangeTblEntry *entry);
extern bool reads_user_function(const RangeTblEntry *entry);
extern List *operands_of(Node *condition, BoolExprType kind);
extern Bitmapset *entries_read_by(Node *expression);

/* can_fail.c, repeatable.c. Both answer on the safe side when in doubt. */
extern bool can_fail(Node *expression, QueryLevel *level);
extern bool has_repeatable_rows(QueryLevel *level);

/* indexed.c, split_or.c, union_all.c */
extern bool reads_indexed_column(Node *node, QueryLevel *level);
extern bool can_split_or(QueryLevel *level);
extern bool split_or(QueryLevel *level);
extern bool can_limit_arms(const Query *query);
extern bool can_read_from_union(QueryLevel *level);
extern void read_from_union(Query *query, List *conditions);

/* implied_bound.c */
extern bool has_implied_bound(QueryLevel *level);
extern bool add_implied_bounds(QueryLevel *level);

#pragma GCC visibility pop

#endif
