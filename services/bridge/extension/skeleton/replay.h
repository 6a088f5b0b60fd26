/*
 * Makes a skeleton's plan again. For each scan and join, PostgreSQL is asked for its paths once more with the other
 * methods turned off, and only those that match are kept. Where none does, its usual paths stand.
 */
#ifndef ROWCAST_REPLAY_H
#define ROWCAST_REPLAY_H

#include "planning/planning.h"
#include "skeleton/skeleton.h"

#pragma GCC visibility push(hidden)

typedef struct Replay Replay;

/* As run_planner, for an order that has a skeleton. One that is not valid is ignored. */
extern PlannedStmt *run_replay(Planning *planning, planner_hook_type planner, Query *query, const char *text,
							   int options, ParamListInfo params);
/* Turns the planner's methods on again. Needed after the grouping, and before a nested planning. `replay` may be NULL. */
extern void restore_methods(const Replay *replay);

/* These follow the planner's hooks. */
extern void replay_scan(Replay *replay, PlannerInfo *root, int block, RelOptInfo *rel, bool is_last_hook);
extern void replay_join(Replay *replay, RelOptInfo *join, RelOptInfo *outer, RelOptInfo *inner, JoinType type,
						const JoinPathExtraData *extra);
/* NULL if the skeleton does not join these inputs. */
extern RelOptInfo *replay_join_search(Replay *replay, PlannerInfo *root, List *inputs);
/* Acts once `rel` holds all of the block's tables. Its choice holds until restore_methods. */
extern void replay_grouping(const Replay *replay, const PlannerInfo *root, const RelOptInfo *rel);

/* debug.c */
typedef PlannedStmt *(*PlanFunction) (const PlanOrder *, Query *, const char *, int, ParamListInfo);

extern char *debug_skeleton;
extern void define_skeleton_setting(void);
extern PlannedStmt *plan_for_debugging(PlanFunction plan, RowcastMode mode, Query *query, const char *text, int options,
									   ParamListInfo params);

#pragma GCC visibility pop

#endif
