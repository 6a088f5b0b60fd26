/* One execution of a watched statement. */
#ifndef ROWCAST_EXECUTION_H
#define ROWCAST_EXECUTION_H

#include "auto/run.h"
#include "auto/store.h"
#include "auto/usage.h"

#include "utils/resowner.h"
#include "utils/tuplestore.h"

#pragma GCC visibility push(hidden)

/* The switches that are tried only for a statement that offers them. Each mends a known weakness of the planner's. */
#define REMEDIES (ALL_REWRITES | SWITCH_JOIN_LIMITS)

/* What the store said about the statement. */
typedef struct Known
{
	bool		is_pinned;		/* to the switches of `verdict` */
	Verdict		verdict;
	double		check_ms;		/* the head start of a call that checks the verdict, or 0 */
	History		history;		/* in this situation */
	uint32		vain_remedies;	/* those that keep being planned for nothing in this database */
	bool		is_in_debt;		/* rescues have lately wasted more in this database than they saved */
	bool		is_searched;	/* trials have compared PostgreSQL's plan with others */
	int			lost_races;
	double		quiet_ms;
	double		sample_at_ms;	/* a call that takes this long is to be described or sampled */
	Habit		habit;
	uint8		good_skeleton[SKELETON_BYTES];	/* only if the plan is not the good one */
} Known;

typedef enum RivalKind
{
	RIVAL_VERDICT,				/* or a pin */
	RIVAL_LAST_GOOD,
	RIVAL_NEW
} RivalKind;

/* A plan that may be raced against the running one. */
typedef struct Rival
{
	RivalKind	kind;
	Candidate	candidate;
	PlannedStmt *part;			/* what is attempted; NULL if it cannot be, or has failed */
	double		expected_ms;	/* by its cost */
	double		against_ms;		/* the running plan's, with the same estimates; or 0 */
	double		given_ms;		/* in its latest race */
	double		ms;				/* that it took, if it won */
} Rival;

typedef struct Rescue
{
	List	   *rivals;
	uint32		considered;		/* the entries of rivals.c's table that have been planned */
	uint32		offered;
	const Survey *counts;		/* of the latest rival that had any */
	double		counted_at_ms;
	double		least_ms;		/* that any plan takes, by those counts */
	double		counted_growth; /* the evidence's, at that time */
	Evidence	evidence;
	int			subquery_pauses;	/* in a row, inside a subquery that has run many times */
	int			restarts;
	uint32		forced_pauses;
	int			races;
	double		lost_ms;		/* of the plan's own time, in parallel runs that were stopped */
	double		next_ms;		/* of the plan's own time, at which it is next judged */
	double		paused_ms;		/* that time at the latest pause */
	double		spent_ms;		/* on planning and racing */
	Rival	   *winner;
} Rescue;

/* The rows that the producer hands out: first those that are held, then `rest`'s. */
typedef struct Supply
{
	PlanState  *producer;
	ExecProcNodeMtd produce;	/* its own function */
	bool		has_begun;
	uint64		count;			/* the rows that the caller has asked for, or 0 */
	bool		may_fetch_more;
	bool		may_hold;
	List	   *held;			/* of MinimalTuple, from PostgreSQL's plan */
	Size		held_bytes;
	TupleTableSlot *pending;	/* the row after those, still in its node's slot */
	int			handed;
	Tuplestorestate *won;		/* all the rows of a rival */
	ResourceOwner won_owner;
	PlanState  *rest;
	QueryDesc  *restarted;		/* PostgreSQL's plan, after its parallel run was stopped in vain */
	List	   *deferred;		/* of ExprState, in the order of the source's */
	TupleTableSlot *stored_slot;
	TupleTableSlot *slot;
} Supply;

typedef struct Execution
{
	dlist_node	link;
	MemoryContext context;
	MemoryContextCallback on_delete;
	QueryDesc  *query;
	PlannedStmt *postgres;
	Source	   *source;
	Subject		subject;
	bool		is_explained;
	bool		is_swapped;		/* the executor was started with a verdict's plan */
	bool		is_over;
	uint32		job;			/* its sample's, or 0 */
	Usage		start;			/* of the current call of the executor */
	double		earlier_ms;		/* in earlier calls */
	Supply		supply;
	Rescue		rescue;
	Known		known;			/* last, since it is large and is not zeroed */
} Execution;

/* executor.c */
extern Execution *execution_with_producer(const PlanState *producer);
/* The time of the statement so far, less what went to rivals. */
extern double own_time_of(const Execution *execution);

/* supply.c */

/* Call it before the executor first runs. It does nothing if no other plan could give the rows. */
extern void guard_producer(Execution *execution, uint64 count, bool may_fetch_more);
/* Runs a rival. If it finishes, its rows are the producer's. */
extern AttemptEnd race(Execution *execution, Rival *rival, double limit_ms);
extern void end_supply(Supply *supply);

/* rescue.c */
extern double first_pause_of(const Execution *execution);
/* Returns the time until the next pause, or STOP_RUN: a rival has won, or parallel workers must end before one can run. */
extern double judge_pause(Execution *execution, Run *run, const Checkpoint *at);
/* After a parallel plan has been stopped. */
extern void race_rivals(Execution *execution, const Run *run);

/* budget.c */

/* How the running plan stands. */
typedef struct Outlook
{
	double		elapsed_ms;
	double		costed_ms;		/* what PostgreSQL's cost implies */
	double		paced_ms;		/* what its pace implies; at least the time so far */
	bool		is_late;		/* it takes far longer than its cost implies, or than it used to */
	bool		has_overrun;	/* and the counts do not explain that */
	bool		is_lost;		/* so late, or so dependent on a LIMIT, that its cost says nothing */
	bool		has_slow_loop;	/* a nested loop's pace shows that */
	bool		has_grown;		/* the known rows make it far dearer */
	bool		repeats_subquery;	/* far more than was costed */
} Outlook;

/* A well-planned statement takes about this long for each unit of cost, when its data is in memory. */
#define MS_PER_COST 0.004
/* A plan is late once it has taken this many times its usual time, plus a little for noise. */
#define USUAL_FACTOR 3
#define NOISE_MS 2
/* A delay that no caller would call a slowdown. */
#define SAFE_MS 35

extern double costed_ms_of(const Execution *execution);
/* Whether a plan that has been looked into before is so slow that its counts are worth having for these constants too. */
extern bool deserves_another_look(const Execution *execution);
extern Outlook outlook_of(Execution *execution, const Run *run);
/* How long another rival may be planned for, or 0. */
extern double planning_budget_of(const Execution *execution, const Outlook *outlook, bool is_remedy);
/* How long the rival is worth running now, or 0. */
extern double budget_of(const Execution *execution, const Outlook *outlook, const Rival *rival);
/* The cheapest of the rivals that are worth running, or NULL. One that was cut counts with the time that it had. */
extern Rival *best_rival(const Execution *execution, const Outlook *outlook);
extern bool is_decisive(const Outlook *outlook, const Rival *rival);
/* While workers run, no rival can be planned or raced, and the plan's work so far is lost if they are stopped. */
extern bool is_worth_stopping(const Execution *execution, const Outlook *outlook);

/* recost.c */
extern double ms_of_cost(const Plan *plan);
/* What the running plan costs with the rows that this rival was planned with, or 0. */
extern double recost_running_plan(Execution *execution, const Rival *rival);
/* Such a plan's cost is a bet on where its rows lie, which counts do not check. */
extern bool counts_on_stopping_early(const PlannedStmt *plan);

/* timeout.c */

/* A timeout is put off by at most this share of itself. */
#define POSTPONED_SHARE 0.5

/* Infinite if none is running. */
extern double statement_timeout_ms(void);
/* A negative time takes a postponement back. Returns by how much the timeout has moved. */
extern double postpone_timeout(double ms);

/* rivals.c */
extern Rival *rival_of_kind(const Rescue *rescue, RivalKind kind);
extern Rival *plan_known_rival(Execution *execution, RivalKind kind);
/* Plans the next rival that the outlook calls for. False if there is none. */
extern bool plan_next_rival(Execution *execution, const Outlook *outlook);
extern uint32 planned_remedies(const Rescue *rescue);
extern Rival *plan_random_rival(Execution *execution, uint32 random);

/* memory.c */

/* Fills `known`. False if mode auto is off, as it is when the daemon has been stopped. */
extern bool recall(Execution *execution);
extern bool has_flipped(const Execution *execution);
/* Gives the daemon the statement's text, and queues a sample for trials, if either is due. It reads the catalogs. */
extern void note_slow_call(Execution *execution, double ms);
/* Makes a winning rival the verdict of all backends. */
extern void share_rescue(Execution *execution);
/* Counts the call. Unless `may_read_catalogs`, it is safe while an error is handled. */
extern void remember(Execution *execution, bool is_cancelled, bool is_whole, bool may_read_catalogs);

/* habit.c */
extern void add_to_history(History *history, double ms);
extern void remember_habit(Store *store, Execution *execution, double ms, bool may_read_catalogs);

/* events.c */
extern void report_statement(Store *store, const Execution *execution);
/* `winner` is NULL for a flip that could not be undone. */
extern void report_incident(Store *store, const Execution *execution, const Rival *winner, const Verdict *verdict, uint32 calls);
extern void report_suffering(Store *store, const Subject *subject);
extern void report_drop(Store *store, const Subject *subject, const char *why);

/* cause.c: a sentence for people */
extern char *cause_of(const Execution *execution, const Rival *winner);

/* sample.c: returns the job's id, or 0. */
extern uint32 queue_sample(Store *store, const Execution *execution, double ms, double stake_ms);

#pragma GCC visibility pop

#endif
