/* Writing a block as a request: its columns, constants and predicates. */
#ifndef ROWCAST_REQUEST_H
#define ROWCAST_REQUEST_H

#include "daemon/daemon.h"
#include "planning/block.h"
#include "support/json_writer.h"

#pragma GCC visibility push(hidden)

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
	TYPE_DATETIME,
	TYPE_TIME,
	TYPE_BOOLEAN,
	TYPE_UUID,
	TYPE_ENUM
} TypeClass;

/* False if the daemon could add nothing to PostgreSQL's estimates. */
extern bool write_request(StringInfo out, QueryBlock *block);
/* Writes the keys joins, conditions and specialJoins. False if the daemon can judge none of them. */
extern bool write_joins(StringInfo out, QueryBlock *block);
/* These two return false for what the protocol cannot say, and may then have written a part. */
extern bool write_predicate(StringInfo out, QueryBlock *block, Node *clause);
extern bool write_constant(StringInfo out, Datum value, Oid type, Oid column_type);
extern TypeClass class_of_type(Oid type);
/* Writes the key sql, if rowcast.send_sql asks for it and the clause can stand alone. */
extern void write_clause_sql(StringInfo out, QueryBlock *block, Node *clause);

/* stable.c */
/* The value of the side of a filter's `operator` that has no column, if it is safe to know while planning; or NULL. */
extern Const *as_constant(QueryBlock *block, Node *node, Oid operator);
/* Whether evaluating the expression could call a function that is not built in. */
extern bool may_run_user_code(Node *node);

/* operand.c */
extern bool as_column(QueryBlock *block, Node *node, Column *column);
/* One of = <> < <= > >=, or NULL if the operator is not that comparison in the column's own order. */
extern const char *comparison_of(Oid operator, Oid collation, const Column *column);
extern bool are_comparable(const Column *a, const Column *b);
extern void write_column_name(StringInfo out, const Column *column);

#pragma GCC visibility pop

#endif
