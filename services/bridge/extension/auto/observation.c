/*
 * Writes the rows that a call saw, each beside PostgreSQL's estimate, with a description of their query blocks.
 *
 * The statement is planned again for that, without counts. So its own planning pays for no description, and the
 * estimates are PostgreSQL's even if the plan that ran had Rowcast's.
 */
#include "auto/candidate.h"
#include "auto/observe.h"
#include "describe/request.h"
#include "support/sandbox.h"

/* Under half of rowcast.timeout, a late answer does not count as a failure of the daemon. */
#define SHARE_OF_TIMEOUT 0.25
/* The daemon's limit. */
#define MAX_BLOCKS 16

typedef struct Writing
{
	const Observation *observation;
	StringInfoData body;
	int			blocks;
} Writing;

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
write_blocks(void *argument)
{
	Writing    *writing = argument;
	const Observation *observation = writing->observation;
	StringInfo	out = &writing->body;
	Candidate	postgres = {0};
	ListCell   *cell;

	plan_candidate(&postgres, observation->source, observation->params, observation->is_whole);
	/* A parameter's value can fold a subquery away, and then the blocks have other numbers than in a generic plan. */
	if (postgres.plan == NULL || last_block_of(postgres.plan, &postgres.survey) != observation->last_block)
		return;
	foreach(cell, postgres.survey.roots)
	{
		bool		is_protected = false;
		QueryBlock *block = is_point_query(lfirst(cell)) ? NULL : make_block(NULL, lfirst(cell), &is_protected);
		int			start = out->len;

		if (block == NULL || writing->blocks == MAX_BLOCKS)
			continue;
		block->with_state = true;
		write_separator(out);
		write_literal(out, "{\"query\":");
		if (!write_request(out, block))
		{
			truncate_to(out, start);
			continue;
		}
		write_literal(out, ",\"seen\":[");
		write_seen(out, block, foreach_current_index(cell) + 1, observation->seen);
		write_literal(out, "]}");
		writing->blocks++;
	}
}

void
send_observation(const Observation *observation)
{
	if (observe_share == 0 || is_backing_off() || !can_enter_sandbox())
		return;

	MemoryContext scratch = AllocSetContextCreate(CurrentMemoryContext, "rowcast observation", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(scratch);
	Writing		writing = {.observation = observation};
	double		allowance_ms = SHARE_OF_TIMEOUT * settings.timeout;
	HttpResponse response;

	initStringInfo(&writing.body);
	appendStringInfo(&writing.body, "{\"ms\":%.3f,\"blocks\":[", observation->ms);
	if (run_in_sandbox(write_blocks, &writing) == SANDBOX_FINISHED && writing.blocks > 0)
	{
		write_literal(&writing.body, "]}");
		call_daemon("POST", "/v1/observations", &writing.body, &allowance_ms, &response);
	}
	MemoryContextSwitchTo(caller);
	MemoryContextDelete(scratch);
}
