/* Writes executions and trials as Run and Trial of services/guard/protocol.ts. */
#include "auto/execution.h"
#include "support/json_writer.h"

#include <unistd.h>

#include "mb/pg_wchar.h"
#include "optimizer/cost.h"

#define MAX_TEXT_BYTES 4096

/* How many processes of a plan can run at once. */
static int
processes_of(const Candidate *candidate, const Usage *usage, bool was_stopped)
{
	static long processors;

	if (processors == 0)
		processors = Max(sysconf(_SC_NPROCESSORS_ONLN), 1);
	if (candidate->plan == NULL || !candidate->plan->parallelModeNeeded)
		return 1;
	/* Workers that were stopped have not reported. */
	return (int) Min(1 + Min(was_stopped ? 1 : usage->workers, max_parallel_workers_per_gather), processors);
}

static void
write_usage(StringInfo out, const Candidate *candidate, const Usage *usage, const char *end)
{
	appendStringInfo(out, "\"switches\":%u,\"plan\":%u,\"end\":\"%s\",\"ms\":%.3f,\"cpu\":%.3f,\"workerCpu\":%.3f,"
					 "\"processes\":%d,\"blocks\":" INT64_FORMAT ",\"reads\":" INT64_FORMAT ",\"sleeps\":" INT64_FORMAT,
					 candidate->switches, candidate->shape.hash, end, usage->ms, usage->cpu, usage->worker_cpu,
					 processes_of(candidate, usage, strcmp(end, "finished") != 0), usage->blocks, usage->reads,
					 usage->sleeps);
}

static void
write_outline(StringInfo out, const Candidate *candidate)
{
	write_literal(out, ",\"outline\":");
	write_string(out, outline_of(candidate->plan));
}

void
report_trial(Execution *execution, const Candidate *candidate, const Usage *usage, const char *end)
{
	StringInfo	out = &execution->trials;

	appendStringInfoString(out, out->len > 0 ? ",{" : "{");
	write_usage(out, candidate, usage, end);
	if (candidate->switches != 0 && strcmp(end, "finished") == 0)
		write_outline(out, candidate);
	write_literal(out, "}");
}

/* The statement's own part of a text that may hold several. */
static char *
text_of(const Execution *execution)
{
	const char *text = execution->query->sourceText ? execution->query->sourceText : "";
	const PlannedStmt *plan = execution->postgres.plan;
	int			length = (int) strlen(text);

	if (plan->stmt_location >= 0 && plan->stmt_location + Max(plan->stmt_len, 0) <= length)
	{
		text += plan->stmt_location;
		length = plan->stmt_len > 0 ? plan->stmt_len : length - plan->stmt_location;
	}
	return pnstrdup(text, pg_mbcliplen(text, length, MAX_TEXT_BYTES));
}

void
describe_execution(Execution *execution)
{
	MemoryContext caller = MemoryContextSwitchTo(execution->context);
	StringInfoData out;

	initStringInfo(&out);
	write_literal(&out, ",\"text\":");
	write_string(&out, text_of(execution));
	write_outline(&out, &execution->chosen);
	if (execution->source)
		appendStringInfo(&out, ",\"repeatable\":\"%s\"", repeatability_of(execution));
	execution->description = out.data;
	MemoryContextSwitchTo(caller);
}

void
report_execution(Execution *execution, const char *end, bool ran_to_end)
{
	const Subject *subject = &execution->subject;
	Source	   *source = execution->source;
	MemoryContext caller = MemoryContextSwitchTo(execution->context);
	StringInfoData out;

	initStringInfo(&out);
	appendStringInfo(&out, "{\"userid\":%u,\"queryid\":\"" INT64_FORMAT "\",\"situation\":%u,\"values\":%u,"
					 "\"indexes\":%u,\"features\":%d,\"planMs\":%.3f,\"sendMs\":%.3f,",
					 subject->user, subject->query_id, subject->situation, execution->values,
					 source ? Max(source->survey.indexes, 1) : 0, execution->postgres.shape.features,
					 source ? source->plan_ms : 0, execution->send_ms);
	write_usage(&out, &execution->chosen, &execution->usage, end);
	if (execution->blocked)
		appendStringInfo(&out, ",\"blocked\":\"%s\"", execution->blocked);
	if (execution->trials.len > 0)
		appendStringInfo(&out, ",\"trials\":[%s]", execution->trials.data);
	if (execution->description)
		appendStringInfoString(&out, execution->description);
	if (execution->is_observed && strcmp(end, "finished") == 0 &&
		(execution->chosen.switches != 0 || execution->usage.ms >= execution->directive.min_ms))
	{
		write_literal(&out, ",\"observed\":");
		write_observed_rows(&out, execution->query, execution->chosen.survey.origins, ran_to_end);
	}
	write_literal(&out, "}");
	queue_report(&out, execution->usage.ms);
	if (source)
		source->plan_ms = 0;
	MemoryContextSwitchTo(caller);
}
