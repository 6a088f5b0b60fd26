/* Running a plan so that it can be paused or stopped between its own nodes, and never inside a user's function. */
#ifndef ROWCAST_RUN_H
#define ROWCAST_RUN_H

#include "auto/candidate.h"

#include <signal.h>

#include "executor/executor.h"
#include "utils/timestamp.h"

#pragma GCC visibility push(hidden)

/* One node of a running plan. */
typedef struct Checkpoint
{
	PlanState  *node;			/* NULL for a node above the producer */
	ExecProcNodeMtd next_row;
	ExprStateEvalFunc filter;
	const struct Checkpoint *subplan;	/* the top of the subplan that it is in, or NULL */
	int64		rows;
	int64		ends;			/* how often it has run to its end */
	int64		first_rows;		/* of the first such run */
	int64		marked_rows;	/* these three are for pace.c */
	double		marked_ms;
	double		row_ms;
} Checkpoint;

typedef enum RunEnd
{
	RUN_FINISHED,
	RUN_SUSPENDED,				/* `take` wanted no more, and the plan can go on */
	RUN_STOPPED					/* the plan was left in mid-step, and can only be ended */
} RunEnd;

#define STOP_RUN (-1.0)

typedef struct Run
{
	PlanState  *producer;
	bool		pauses_in_subplans;
	/* Returns whether it wants another row. */
	bool		(*take) (TupleTableSlot *row, void *argument);
	/* Returns the milliseconds until the next pause, or STOP_RUN. `at` is NULL before the plan has begun. */
	double		(*pause) (struct Run *run, const Checkpoint *at, void *argument);
	void	   *argument;

	/* Set by pull_rows. */
	Checkpoint *points;			/* by plan_node_id */
	int			point_count;
	struct Run *outer;
	sigjmp_buf *exit;
	TimestampTz pause_at;
	double		marked_ms;
	volatile sig_atomic_t is_due;
	volatile bool is_stopped;
} Run;

/* checkpoints.c */

/* Gives the producer's rows to `take`. With 0, the first pause comes before the plan begins. */
extern RunEnd pull_rows(Run *run, double first_pause_ms);

/* attempt.c */

typedef struct PlanAttempt
{
	PlannedStmt *plan;			/* as producer_plan returns it */
	uint32		switches;
	Snapshot	snapshot;
	ParamListInfo params;
	QueryEnvironment *environment;
	const char *text;
	uint64		count;			/* the rows that are wanted, or 0 for all */
	double		limit_ms;
	/* Gets each row, and then NULL. If it returns false, the attempt has failed. */
	bool		(*take) (TupleTableSlot *row, void *argument);
	void	   *argument;
	const Survey *survey;		/* if not NULL, the rows that were seen are added to `seen` */
	List	   *seen;

	/* Set by attempt_plan. */
	uint64		rows;
	double		ms;
} PlanAttempt;

typedef enum AttemptEnd
{
	ATTEMPT_FINISHED,
	ATTEMPT_CUT,
	ATTEMPT_FAILED
} AttemptEnd;

/* The part of a plan that only reads, as a plan of its own; or NULL. */
extern PlannedStmt *producer_plan(const PlannedStmt *plan);
/* Whether two producers give the same columns. */
extern bool has_same_columns(const Plan *a, const Plan *b);
/* Runs a plan in a sandbox until it ends, fails or has worked for its limit. */
extern AttemptEnd attempt_plan(PlanAttempt *attempt);

/* evidence.c */

typedef struct Evidence
{
	double		growth;			/* the plan's cost with the known rows, over its cost with the estimates */
	List	   *seen;			/* of SeenRows */
	const Plan *worst;			/* the node that is furthest over its estimate, or NULL */
	double		worst_rows;
	bool		is_worst_seen;	/* and not just counted by the model */
} Evidence;

/* Weighs a paused or ended run. `counts` is the survey of a planning that had counts, or NULL. */
extern Evidence weigh_run(const Run *run, const PlannedStmt *plan, const Survey *survey, const Survey *counts);
/* Gives the candidate these SeenRows. */
extern void give_seen_rows(Candidate *candidate, const List *seen);

/* pace.c */

/* Call it at each pause, with the plan's own time. */
extern void mark_pace(Run *run, double elapsed_ms);
/* 0 if the pace says nothing. */
extern double time_left_at_pace(const Run *run);

/* stop.c */

/* Puts a stopped plan in a state in which it can be shown and ended. Its parallel workers are ended. */
extern void settle_stopped_run(const Run *run);
/* While this is set, this process's parallel workers end without a word in the log. */
extern void announce_stop(bool is_stopping);
extern void install_quiet_exit(void);
/* For before_shmem_exit. */
extern void exit_with_success(int code, Datum unused);

#pragma GCC visibility pop

#endif
