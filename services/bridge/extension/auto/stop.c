/* Ends a plan that was stopped in mid-step, and its parallel workers. */
#include "auto/run.h"
#include "auto/settings.h"
#include "auto/store.h"
#include "auto/trial.h"

#include "access/parallel.h"
#include "executor/execParallel.h"
#include "executor/hashjoin.h"
#include "storage/ipc.h"

static emit_log_hook_type next_log_hook;

void
announce_stop(bool is_stopping)
{
	open_anchor()->stopping[MyProcPid % STOPPING_SLOTS] = is_stopping ? MyProcPid : 0;
}

/* The postmaster logs every worker that exits with another code. proc_exit may be entered again from a callback. */
void
exit_with_success(int code, Datum unused)
{
	if (code != 0)
		proc_exit(0);
}

static bool
is_being_stopped(void)
{
	const PGPROC *leader = IsParallelWorker() && MyProc ? MyProc->lockGroupLeader : NULL;

	return leader && settings.mode == MODE_AUTO && open_anchor()->stopping[leader->pid % STOPPING_SLOTS] == leader->pid;
}

/* A sample may name a function or a type that has been dropped since, or was never committed. Nothing locks those. */
static bool
is_outdated_sample(const ErrorData *message)
{
	return message->message && strstr(message->message, "cache lookup failed for") && is_trial_process();
}

/* Nobody waits for a trial, so only its internal errors are worth a line in the log. */
static void
on_log(ErrorData *message)
{
	bool		is_internal = ERRCODE_TO_CATEGORY(message->sqlerrcode) == ERRCODE_INTERNAL_ERROR;

	if (AmBackgroundWorkerProcess() && !proc_exit_inprogress &&
		(is_internal ? is_outdated_sample(message) :
		 (is_trial_process() && message->elevel != LOG && message->elevel != LOG_SERVER_ONLY) ||
		 (message->sqlerrcode == ERRCODE_ADMIN_SHUTDOWN && is_being_stopped())))
	{
		message->output_to_server = false;
		if (message->elevel == FATAL)
			before_shmem_exit(exit_with_success, 0);
	}
	if (next_log_hook)
		next_log_hook(message);
}

void
install_quiet_exit(void)
{
	next_log_hook = emit_log_hook;
	emit_log_hook = on_log;
}

/* Ends the workers without hearing from them. Afterwards the context looks as if they had finished. */
static void
end_workers(ParallelExecutorInfo *parallel)
{
	ParallelContext *context = parallel && !parallel->finished ? parallel->pcxt : NULL;

	for (int i = 0; context && i < context->nworkers_launched; i++)
	{
		if (context->worker[i].error_mqh)
			shm_mq_detach(context->worker[i].error_mqh);
		context->worker[i].error_mqh = NULL;
		TerminateBackgroundWorker(context->worker[i].bgwhandle);
	}
	for (int i = 0; context && i < context->nworkers_launched; i++)
	{
		WaitForBackgroundWorkerShutdown(context->worker[i].bgwhandle);
		/* A worker fills these in only as it finishes. */
		memset(&parallel->buffer_usage[i], 0, sizeof(BufferUsage));
		memset(&parallel->wal_usage[i], 0, sizeof(WalUsage));
	}
}

/* Detaching in the usual way would expect the shared table to be complete. Its memory and files go with the Gather's. */
static void
leave_shared_table(HashJoinTable table)
{
	if (table == NULL || table->parallel_state == NULL)
		return;
	for (int i = 0; table->batches && i < table->nbatch; i++)
	{
		sts_end_write(table->batches[i].inner_tuples);
		sts_end_write(table->batches[i].outer_tuples);
		sts_end_parallel_scan(table->batches[i].inner_tuples);
		sts_end_parallel_scan(table->batches[i].outer_tuples);
	}
	table->parallel_state = NULL;
}

static ParallelExecutorInfo *
workers_of(const PlanState *node)
{
	return node == NULL ? NULL : IsA(node, GatherState) ? ((const GatherState *) node)->pei :
		IsA(node, GatherMergeState) ? ((const GatherMergeState *) node)->pei : NULL;
}

void
settle_stopped_run(const Run *run)
{
	const Checkpoint *last = run->points + run->point_count;

	announce_stop(true);
	for (const Checkpoint *point = run->points; point < last; point++)
		end_workers(workers_of(point->node));
	announce_stop(false);

	for (const Checkpoint *point = run->points; point < last; point++)
	{
		PlanState  *node = point->node;

		if (node && IsA(node, HashJoinState))
			leave_shared_table(((HashJoinState *) node)->hj_HashTable);
		/* The producer's clock is stopped by its caller. */
		if (node && node != run->producer && node->instrument && is_node_clock_running(node->instrument))
			InstrStopNode(node->instrument, 0);
	}
	for (const Checkpoint *point = run->points; point < last; point++)
		if (workers_of(point->node))
			ExecShutdownNode(point->node);
}
