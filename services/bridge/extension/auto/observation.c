/*
 * Writes the rows that a call saw, each beside PostgreSQL's estimate, with a description of their query blocks.
 *
 * The statement is planned again for that, without counts. So its own planning pays for no description, and the
 * estimates are PostgreSQL's even if the plan that ran had Rowcast's.
 */
#include "auto/candidate.h"
#include "auto/observe.h"
#include "daemon/daemon.h"
#include "support/json_writer.h"

/* Under half of rowcast.timeout, a late answer does not count as a failure of the daemon. */
#define SHARE_OF_TIMEOUT 0.25
/* The daemon's limit. */
#define MAX_BLOCKS 16

int
last_block_of(const PlannedStmt *plan, const Survey *survey)
{
	int			last = 0;

	for (int index = 1; index <= list_length(plan->rtable); index++)
		last = Max(last, survey->origins[index].block);
	return last;
}

/* PostgreSQL's estimate for a set of the block's tables, or -1 if its planner did not consider them. */
static double
estimate_of(const QueryBlock *block, TableSet set)
{
	ListCell   *cell;

	for (int i = 0; i < block->table_count; i++)
		if (set == table_bit(i))
			return block->tables[i].rel->rows;
	foreach(cell, block->root->join_rel_list)
		if (set_of(block, lfirst_node(RelOptInfo, cell)->relids) == set)
			return lfirst_node(RelOptInfo, cell)->rows;
	return -1;
}

static void
write_seen(StringInfo out, const QueryBlock *block, int number, const List *all)
{
	List	   *written = NIL;
	ListCell   *cell;

	foreach(cell, all)
	{
		const SeenRows *seen = lfirst(cell);
		TableSet	set = seen->block == number && !seen->is_floor ? tables_of_mask(block, seen->relids) : 0;
		double		estimate = set == 0 || list_member_int(written, (int) set) ? -1 : estimate_of(block, set);

		if (estimate < 0)
			continue;
		written = lappend_int(written, (int) set);
		write_separator(out);
		appendStringInfo(out, "{\"tables\":%u,\"rows\":%.0f,\"postgres\":%.0f}", set, seen->rows, estimate);
	}
}

static void
post_blocks(const Observation *observation, const List *descriptions)
{
	double		allowance_ms = SHARE_OF_TIMEOUT * settings.timeout;
	StringInfoData body;
	HttpResponse response;

	initStringInfo(&body);
	appendStringInfo(&body, "{\"ms\":%.3f,\"blocks\":[", observation->ms);
	for (int i = 0; i < Min(list_length(descriptions), MAX_BLOCKS); i++)
	{
		const Description *description = list_nth(descriptions, i);

		write_separator(&body);
		appendStringInfo(&body, "{\"query\":%s,\"seen\":[", description->request);
		write_seen(&body, description->block, description->number, observation->seen);
		write_literal(&body, "]}");
	}
	write_literal(&body, "]}");
	call_daemon("POST", "/v1/observations", &body, &allowance_ms, &response);
}

void
send_observation(const Observation *observation)
{
	if (observe_share == 0 || is_backing_off())
		return;

	MemoryContext scratch = AllocSetContextCreate(CurrentMemoryContext, "rowcast observation", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(scratch);
	Candidate	postgres = {.describes = true};

	plan_candidate(&postgres, observation->source, observation->params, observation->is_whole);
	/* A parameter's value can fold a subquery away, and then the blocks have other numbers than in a generic plan. */
	if (postgres.plan && postgres.survey.descriptions != NIL &&
		last_block_of(postgres.plan, &postgres.survey) == observation->last_block)
		post_blocks(observation, postgres.survey.descriptions);
	MemoryContextSwitchTo(caller);
	MemoryContextDelete(scratch);
}
