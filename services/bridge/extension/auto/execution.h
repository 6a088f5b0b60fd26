/* One watched execution. */
#ifndef ROWCAST_EXECUTION_H
#define ROWCAST_EXECUTION_H

#include "auto/candidate.h"
#include "auto/usage.h"

#pragma GCC visibility push(hidden)

typedef struct Execution
{
	dlist_node	link;
	MemoryContext context;		/* holds this, and the chosen plan */
	MemoryContextCallback on_delete;
	QueryDesc  *query;
	uint32		handle;
	Subject		subject;
	Source	   *source;			/* NULL if the statement cannot be planned again */
	uint32		values;
	Directive	directive;
	double		allowance_ms;	/* what is left of rowcast.timeout */
	Candidate	postgres;
	Candidate	chosen;			/* the one that runs, which may be PostgreSQL's */
	Usage		usage;
	double		send_ms;
	bool		has_deadline;	/* the chosen plan is still to run under one */
	double		abandoned_ms;	/* what that run took, if PostgreSQL's plan had to take over */
	struct HeldRows *held;		/* its rows, if it finished */
	bool		is_observed;
	bool		is_over;		/* it has been reported, or need not be */
	const char *blocked;		/* why no trial could be made */
	const char *description;	/* JSON fields, or NULL */
	StringInfoData trials;		/* a JSON array's elements */
} Execution;

/* choose.c */
extern uint32 situation_of(const Candidate *postgres);
/* Gets the directive, and makes the plan that it calls for. */
extern void choose_plan(Execution *execution, bool is_explained);

/* safety.c */

/* "twice", "once" or "never", as in services/guard/protocol.ts. */
extern const char *repeatability_of(const Execution *execution);
/* Why this transaction should not spend `ms` more on a trial, or NULL. */
extern const char *obstacle_to_trial(double ms);
extern bool may_conflict_with_recovery(double ms);

/* isolate.c */

typedef enum Ending
{
	ENDING_FINISHED,
	ENDING_CUT,
	ENDING_FAILED
} Ending;

/* Runs `work` in a subtransaction, and survives its errors but for a cancel. Keeps its locks if it finishes. */
extern Ending run_protected(void (*work) (void *), void *argument);
/* The same, but stopped at the deadline. */
extern Ending run_until(void (*work) (void *), void *argument, double deadline_ms);
/* As run_until, but read-only, silent, and always rolled back. */
extern Ending run_isolated(void (*work) (void *), void *argument, double deadline_ms);

/* deadline.c */

/* Whether the chosen plan meets new constants, and PostgreSQL's could take over from it. */
extern bool needs_deadline(const Execution *execution);
/* Call it before the executor's first run. Afterwards `chosen` is the plan whose rows that run will give. */
extern void run_under_deadline(Execution *execution, uint64 count);

/* trial.c */

/* Runs a plan with the snapshot and the parameters of `asked`. `count` is a limit on rows, or 0. */
extern void run_plan(PlannedStmt *plan, const QueryDesc *asked, DestReceiver *receiver, uint64 count);
/* The trials that the directive calls for, if this execution takes long enough. */
extern const Numbers *trials_due(const Execution *execution);
/* `count` is the limit on rows with which the statement ran, or 0. */
extern void run_trials(Execution *execution, uint64 count);

/* reports.c */

extern void report_trial(Execution *execution, const Candidate *candidate, const Usage *usage, const char *end);
/* Adds the text and the plan's outline to the coming report. It reads the catalogs, so it cannot follow an error. */
extern void describe_execution(Execution *execution);
/* Adds the execution to those that wait to be sent. It may be called while an error is handled. */
extern void report_execution(Execution *execution, const char *end, bool ran_to_end);

/* outbox.c */

extern void queue_report(const StringInfoData *report, double ms);
/* Sends the waiting reports, if there are enough of them or `is_urgent`. */
extern void send_reports(bool is_urgent, double *allowance_ms);
/* Sends them with a question. False if the daemon gave no directive. */
extern bool ask_for_directive(const Subject *subject, bool is_explained, double *allowance_ms, Directive *directive);
/* Writes the key `database`. */
extern void write_database(StringInfo out);

/* executor.c */
extern Execution *execution_with_top(const PlanState *top);
extern void install_executor_watch(void);

#pragma GCC visibility pop

#endif
