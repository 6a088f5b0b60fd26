/* What request_joins.c, request_classes.c and unmatched.c share. */
#ifndef ROWCAST_JOIN_WRITER_H
#define ROWCAST_JOIN_WRITER_H

#include "describe/request.h"

#pragma GCC visibility push(hidden)

typedef struct JoinWriter
{
	QueryBlock *block;
	List	   *special_joins;	/* those that are sent, in order */
	List	   *anti_join_tests;	/* the clauses that made anti joins of left joins */
	StringInfoData joins;
	StringInfoData conditions;
} JoinWriter;

/* `on` is the special join whose clause this is, or NULL. */
extern bool is_sent(const JoinWriter *writer, const SpecialJoinInfo *on);
extern void write_equality(JoinWriter *writer, const Column *left, const Column *right, Selectivity selectivity,
						   const SpecialJoinInfo *on);
extern void write_condition(JoinWriter *writer, TableSet tables, Node *clause, Selectivity selectivity,
							const SpecialJoinInfo *on);
extern void write_class(JoinWriter *writer, EquivalenceClass *class);

/* Given a RestrictInfo, this uses and fills the planner's own cache. */
extern Selectivity inner_selectivity(PlannerInfo *root, Node *clause, Relids left, Relids right);
/* The clause that keeps only the unmatched rows of this join, all of whose tables are sent; or NULL. */
extern RestrictInfo *unmatched_test(const QueryBlock *block, const SpecialJoinInfo *join);
extern bool is_equality(Oid operator, Oid collation, const Column *column);
/* The innermost semi join whose tested side holds some of `inside` and, if given, not all of `crossing`. */
extern SpecialJoinInfo *semi_join_around(const PlannerInfo *root, Relids inside, Relids crossing);

#pragma GCC visibility pop

#endif
