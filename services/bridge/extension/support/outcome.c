/* The names and words for what became of a query block. The names are part of the interface. */
#include "support/outcome.h"

static const struct
{
	const char *name;
	const char *text;
}			outcomes[OUTCOMES] = {
	[OUTCOME_NOTHING_TO_ESTIMATE] = {"nothing_to_estimate", "no filter or join to estimate"},
	[OUTCOME_POINT_QUERY] = {"point_query", "unique keys fix every row"},
	[OUTCOME_PROTECTED] = {"protected", "row security, a security barrier or a missing privilege"},
	[OUTCOME_CHEAP] = {"cheap", "the plan costs less than rowcast.min_cost"},
	[OUTCOME_SKIPPED_ID] = {"skipped_id", "the query id is in rowcast.skip_query_ids"},
	[OUTCOME_ANSWERED] = {"answered", "no count fitted the plan"},
	[OUTCOME_DECLINED] = {"declined", "the model declined"},
	[OUTCOME_REFUSED] = {"refused", "the daemon refused the request"},
	[OUTCOME_BACKING_OFF] = {"backing_off", "backing off after the daemon's failures"},
	[OUTCOME_TIMEOUT] = {"timeout", "the daemon did not answer within rowcast.timeout"},
	[OUTCOME_UNREACHABLE] = {"unreachable", "the daemon is unreachable"},
	[OUTCOME_OVERLOADED] = {"overloaded", "the daemon is overloaded or not ready"},
	[OUTCOME_UNAUTHORIZED] = {"unauthorized", "the daemon did not accept rowcast.token"},
	[OUTCOME_BAD_REPLY] = {"bad_reply", "the daemon's reply was not valid"},
};

const char *
outcome_name(Outcome outcome)
{
	return outcomes[outcome].name;
}

const char *
outcome_text(Outcome outcome)
{
	return outcomes[outcome].text;
}
