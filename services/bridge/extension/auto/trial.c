/*
 * The trial's worker. It runs one sampled call with each plan that the daemon asks for (POST /v1/trials), in a read-only
 * transaction of its own, and throws the rows away.
 */
#include "auto/observe.h"
#include "auto/replies.h"
#include "auto/run.h"
#include "auto/sync.h"
#include "auto/trial.h"
#include "auto/usage.h"
#include "daemon/daemon.h"
#include "support/json_writer.h"

#include "access/parallel.h"
#include "access/xact.h"
#include "catalog/pg_type.h"
#include "common/hashfn.h"
#include "jit/jit.h"
#include "optimizer/cost.h"
#include "pgstat.h"
#include "storage/ipc.h"
#include "tcop/tcopprot.h"
#include "utils/datum.h"
#include "utils/fmgrprotos.h"
#include "utils/guc.h"
#include "utils/snapmgr.h"

#define APPLICATION_NAME "rowcast trial"
#define DAEMON_WAIT_MS 2000
/* Being longer than rowcast.timeout, this wait is also made while statements leave a failing daemon alone. */
#define ORDER_WAIT_MS 5000
#define MAX_TRIALS 100
/* A plan that is this far past its limit has not reached a checkpoint, so the coordinator ends the process. */
#define LATE_FACTOR 1.5
#define LATE_MS 150
/* What sharing work costs a parallel plan beyond its CPU time: uneven shares, and waiting for workers to start. */
#define PARALLEL_FACTOR 1.1
#define PARALLEL_MS 3
/* A killed plan is run again if it is given this many times as long. */
#define RETRY_FACTOR 3

typedef struct Search
{
	RunningTrial *shared;
	Store	   *store;
	Job			job;
	Source	   *source;
	ParamListInfo params;
	uint32		offered;
	Candidate	postgres;
	List	   *seen;			/* of SeenRows, from all trials so far */
	StringInfoData trials;		/* a JSON array's elements */
	double		reported_ms;	/* their times together */
} Search;

typedef struct Checksum
{
	bool		is_wanted;
	const List *columns;		/* of TargetEntry */
	uint32		sum;
} Checksum;

PGDLLEXPORT void rowcast_trial_main(Datum unused);

static bool is_trial_worker;

/* A role may give its own sessions this name, so the leader is checked too. */
bool
is_trial_process(void)
{
	const PGPROC *leader = IsParallelWorker() && MyProc ? MyProc->lockGroupLeader : NULL;

	return is_trial_worker ||
		(leader && application_name && strcmp(application_name, APPLICATION_NAME) == 0 && open_anchor()->trial.pid == leader->pid);
}

static void
count_worker_cpu(XactEvent event, void *unused)
{
	if (event == XACT_EVENT_PARALLEL_PRE_COMMIT && is_trial_process())
		pg_atomic_fetch_add_u64(&open_anchor()->trial.ended_cpu_us, (int64) (read_usage().cpu_ms * 1e3));
}

void
install_trial_clock(void)
{
	RegisterXactCallback(count_worker_cpu, NULL);
}

static double
workers_cpu_ms(const Search *search)
{
	return pg_atomic_read_u64(&search->shared->ended_cpu_us) / 1e3;
}

/* A write's own rows are named by "ctid". Other junk columns name some row that matched, and which one is up to the plan. */
static bool
is_compared(const TargetEntry *column)
{
	return !column->resjunk || (column->resname && strcmp(column->resname, "ctid") == 0);
}

/* A sum, so that the order of the rows does not count. Sums of floats depend on that order too. */
static bool
add_to_checksum(TupleTableSlot *row, void *argument)
{
	Checksum   *checksum = argument;
	uint32		hash = 0;

	if (row == NULL || !checksum->is_wanted)
		return true;
	slot_getallattrs(row);
	for (int i = 0; i < row->tts_nvalid; i++)
	{
		Form_pg_attribute column = TupleDescAttr(row->tts_tupleDescriptor, i);
		Datum		value = row->tts_values[i];

		if (!is_compared(list_nth(checksum->columns, i)))
			continue;
		if (row->tts_isnull[i] || column->atttypid == FLOAT4OID || column->atttypid == FLOAT8OID)
			hash = mix(hash, row->tts_isnull[i]);
		else if (column->attlen == -1)
		{
			struct varlena *plain = PG_DETOAST_DATUM_PACKED(value);

			hash = mix(hash, hash_bytes((const unsigned char *) VARDATA_ANY(plain), VARSIZE_ANY_EXHDR(plain)));
			if ((Pointer) plain != DatumGetPointer(value))
				pfree(plain);
		}
		else
			hash = mix(hash, hash_bytes(column->attbyval ? (const void *) &value : DatumGetPointer(value),
										(int) datumGetSize(value, column->attbyval, column->attlen)));
	}
	checksum->sum += hash;
	return true;
}

/* Makes the plan as a caller would: from its skeleton, unless that leads to another. `skeleton` is then cleared. */
static Candidate
plan_trial(Search *search, Verdict *order)
{
	Candidate	found = {.switches = order->switches};
	Candidate	replayed;

	if (order->switches == 0)
		return search->postgres;
	if (has_skeleton(order->skeleton))
	{
		plan_verdict(&replayed, order, search->source, search->params, false);
		return replayed;
	}
	if (order->switches & SWITCH_FEEDBACK)
		give_seen_rows(&found, search->seen);
	plan_candidate(&found, search->source, search->params, false);
	if (found.plan == NULL || order->switches == SWITCH_REPLAN)
		return found;
	save_skeleton(found.plan, &found.survey, order->skeleton);
	if (!has_skeleton(order->skeleton))
		return found;
	replayed = (Candidate) {.switches = order->switches, .skeleton = order->skeleton};
	plan_candidate(&replayed, search->source, search->params, false);
	/* Rows that were seen here cannot be had again, so such a plan is only as good as its skeleton. */
	if (replayed.plan && (replayed.shape.hash == found.shape.hash || (order->switches & SWITCH_FEEDBACK)))
		return replayed;
	memset(order->skeleton, 0, SKELETON_BYTES);
	return found;
}

/* Runs a plan, and writes how that went after the trial's other keys. */
static void
run_trial(Search *search, const Candidate *candidate, PlannedStmt *part, const TrialOrder *order)
{
	StringInfo	out = &search->trials;
	double		plan_ms = order->verdict.switches == 0 ? 0 : candidate->plan_ms;
	int			processes = part->parallelModeNeeded ? Min(processor_count(), max_parallel_workers_per_gather + 1) : 1;
	Checksum	checksum = {.is_wanted = (search->offered & ALL_REWRITES) != 0, .columns = part->planTree->targetlist};
	PlanAttempt attempt = {
		.plan = part, .switches = candidate->switches, .snapshot = GetActiveSnapshot(), .params = search->params,
		.text = APPLICATION_NAME, .count = search->job.count, .limit_ms = order->limit_ms - plan_ms, .take = add_to_checksum,
		.argument = &checksum, .survey = candidate->switches & SWITCHES_OF_BLOCKS ? NULL : &candidate->survey, .seen = search->seen,
	};
	Usage		start = read_usage();
	double		workers_before_ms = workers_cpu_ms(search);

	search->shared->late_at_cpu_ms = start.cpu_ms + workers_before_ms + LATE_FACTOR * processes * order->limit_ms + LATE_MS;

	AttemptEnd	end = attempt_plan(&attempt);
	Usage		now = read_usage();
	double		cpu_ms = now.cpu_ms - start.cpu_ms + workers_cpu_ms(search) - workers_before_ms;
	double		ms = attempt.ms;

	/* The wall clock is right on a quiet machine. On a busy one, the work is shared among the processors. */
	if (part->parallelModeNeeded && end == ATTEMPT_FINISHED)
		ms = Min(now.wall_ms - start.wall_ms, PARALLEL_FACTOR * Max(ms, cpu_ms / processes) + PARALLEL_MS);
	search->seen = attempt.seen;
	search->reported_ms += ms + plan_ms;
	appendStringInfo(out, ",\"end\":\"%s\",\"ms\":%.3f,\"planMs\":%.3f,\"cpuMs\":%.3f",
					 end == ATTEMPT_FINISHED ? "finished" : end == ATTEMPT_CUT ? "cut" : "failed", ms + plan_ms, plan_ms, cpu_ms + plan_ms);
	if (end != ATTEMPT_FINISHED)
		return;
	appendStringInfo(out, ",\"rows\":" UINT64_FORMAT ",\"checksum\":%u,\"outline\":", attempt.rows, checksum.sum);
	write_string(out, outline_of(candidate->plan));
	write_skeleton(out, order->verdict.skeleton);
}

/* The limit at which this order's plan had to be killed, or 0. */
static double
killed_at(const Job *job, const TrialOrder *order)
{
	for (int i = 0; i < job->killed_count; i++)
		if (job->killed[i].switches == order->verdict.switches && order->limit_ms < RETRY_FACTOR * job->killed[i].limit_ms)
			return job->killed[i].limit_ms;
	return 0;
}

static void
make_trial(Search *search, TrialOrder *order)
{
	StringInfo	out = &search->trials;
	uint32		switches = order->verdict.switches;
	double		killed_ms = killed_at(&search->job, order);

	pgstat_report_activity(STATE_RUNNING, psprintf(APPLICATION_NAME " of query id " INT64_FORMAT ", choice %s", search->job.query_id,
												   choice_of(switches, search->job.features)));
	search->shared->switches = switches;
	search->shared->limit_ms = order->limit_ms;
	appendStringInfo(out, "%s{\"switches\":%u", out->len > 0 ? "," : "", switches);
	if (killed_ms > 0)
	{
		appendStringInfo(out, ",\"end\":\"killed\",\"ms\":%.3f}", killed_ms);
		return;
	}

	Candidate	candidate = plan_trial(search, &order->verdict);
	PlannedStmt *part = candidate.plan ? producer_plan(candidate.plan) : NULL;
	bool		is_known = false;

	for (int i = 0; part && i < order->skipped_count; i++)
		is_known |= order->skipped_plans[i] == candidate.shape.hash;
	if (part)
		appendStringInfo(out, ",\"plan\":%u", candidate.shape.hash);
	if (part && !is_known && has_same_columns(part->planTree, producer_of(search->postgres.plan)))
		run_trial(search, &candidate, part, order);
	else
	{
		appendStringInfo(out, ",\"end\":\"%s\",\"ms\":%.3f", is_known ? "same" : "failed", candidate.plan_ms);
		search->reported_ms += candidate.plan_ms;
	}
	search->shared->late_at_cpu_ms = INFINITY;
	write_literal(out, "}");
}

/* False if the search is over, or the daemon does not answer. */
static bool
ask_for_trial(const Search *search, TrialOrder *order)
{
	static const char *const ends[CALL_ENDS] = {"finished", "cancelled", "chosen", "rescued"};
	const Job  *job = &search->job;
	double		allowance_ms = ORDER_WAIT_MS;
	StringInfoData body;
	HttpResponse response;

	initStringInfo(&body);
	appendStringInfo(&body, "{%s,", search->store->database_json);
	write_subject(&body, &job->subject);
	appendStringInfo(&body, ",\"queryid\":\"" INT64_FORMAT "\",\"values\":%u,\"callerMs\":%.3f,\"callerEnd\":\"%s\",\"features\":%d,"
					 "\"offered\":%u,\"indexes\":%u,\"postgresPlan\":%u,\"isBusy\":%s,\"trials\":[%s]}",
					 job->query_id, job->values, job->caller_ms, ends[job->caller_end], job->features, search->offered,
					 search->postgres.survey.indexes, job->postgres_plan, search->shared->is_busy ? "true" : "false", search->trials.data);

	Outcome		outcome = call_daemon("POST", "/v1/trials", &body, &allowance_ms, &response);

	search->shared->is_unanswered = outcome != OUTCOME_ANSWERED && outcome != OUTCOME_REFUSED;
	return outcome == OUTCOME_ANSWERED && read_trial_order(response.body, response.body_length, order) && !order->is_done;
}

static void
set_up_session(const Store *store)
{
	static const char *const fixed[][2] = {
		{"application_name", APPLICATION_NAME}, {"rowcast.mode", "off"}, {"rowcast.timeout", CppAsString2(DAEMON_WAIT_MS)},
		{"default_transaction_isolation", "repeatable read"}, {"default_transaction_read_only", "on"},
		{"exit_on_error", "off"}, {"lock_timeout", "1s"},
		/* Statements in the functions that a trial calls are not the application's. */
		{"pg_stat_statements.track", "none"}, {"auto_explain.log_min_duration", "-1"}, {"track_functions", "none"},
		{"log_temp_files", "-1"},
	};

	for (size_t i = 0; i < lengthof(fixed); i++)
		set_config_option(fixed[i][0], fixed[i][1], PGC_SUSET, PGC_S_OVERRIDE, GUC_ACTION_SET, true, DEBUG1, false);
	use_daemon_of(store);
}

static void
search_plans(Search *search, char *statement)
{
	TrialOrder	order;

	SetCurrentStatementStartTimestamp();
	StartTransactionCommand();
	if ((search->source = restore_sample(&search->job, statement, &search->params)) == NULL)
		return;
	/* After the locks, or a table that the caller has just made or truncated would look empty. */
	PushActiveSnapshot(GetTransactionSnapshot());
	/* This planning also fills the caches, which a caller would have. So does loading the JIT compiler. */
	plan_candidate(&search->postgres, search->source, search->job.has_bound_params ? search->params : NULL, false);
	/* If ANALYZE has changed PostgreSQL's plan since, the verdict would be about another one. */
	if (search->postgres.plan == NULL || producer_of(search->postgres.plan) == NULL ||
		(search->postgres.shape.hash != search->job.postgres_plan && search->source->deferred == NIL && !search->job.is_forced))
		return;
	search->source->survey = search->postgres.survey;
	search->offered = offered_switches(search->source);
	if (search->postgres.plan->jitFlags != PGJIT_NONE)
		DirectFunctionCall1(pg_jit_available, 0);
	initStringInfo(&search->trials);
	for (int i = 0; i < MAX_TRIALS && ask_for_trial(search, &order); i++)
		make_trial(search, &order);
	/* Under a rewrite, a node may have had another filter than the statement gives it. */
	if (search->seen != NIL && (search->offered & ALL_REWRITES) == 0)
		send_observation(&(Observation) {search->source, search->params, false,
						 last_block_of(search->postgres.plan, &search->postgres.survey), search->seen, search->job.caller_ms});
}

/* Starting, getting counts, parallel workers and a trial that was ended from outside all count against the gain. */
static void
report_overhead(int code, Datum argument)
{
	const Search *search = (const Search *) DatumGetPointer(argument);
	Record	   *record = lock_record(search->store, &search->job.subject, RECORD_WRITE);

	if (record == NULL)
		return;
	/* One that was reset has no query id, and stays forgotten. */
	if (record->query_id != 0)
	{
		record->tally.trial_ms += Max(read_usage().cpu_ms + workers_cpu_ms(search) - search->reported_ms, 0);
		record->has_news = true;
	}
	unlock_record(search->store, record);
}

static void
leave_trial(int code, Datum unused)
{
	open_anchor()->trial.pid = 0;
}

/* The transaction is rolled back as the process ends, and so is any error's. */
void
rowcast_trial_main(Datum unused)
{
	static Search search;

	search.shared = &open_anchor()->trial;

	dsm_segment *segment = attach_store(search.shared->store);

	is_trial_worker = true;
	search.shared->pid = MyProcPid;
	on_shmem_exit(leave_trial, 0);
	before_shmem_exit(exit_with_success, 0);
	pqsignal(SIGTERM, die);
	BackgroundWorkerUnblockSignals();
	if (segment == NULL)
		return;
	search.store = dsm_segment_address(segment);

	char	   *statement = read_job(search.store, search.shared->job, &search.job);

	if (statement == NULL)
		return;
	BackgroundWorkerInitializeConnectionByOid(search.store->database, search.job.login_user, 0);
	before_shmem_exit(report_overhead, PointerGetDatum(&search));
	set_up_session(search.store);
	if (!search.shared->keeps_priority)
		lower_priority(MyProcPid);
	search_plans(&search, statement);
}
