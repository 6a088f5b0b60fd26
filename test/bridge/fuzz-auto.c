/* Feeds damaged replies of /v1/sync and /v1/trials to the extension's readers. */
#include "auto/replies.h"
#include "fuzz.h"

#define SUBJECT "\"userid\":10,\"shape\":\"-9223372036854775808\",\"situation\":4294967295"
#define TIMES_4(text) text text text text
/* As long as a skeleton can be. */
#define SKELETON "\"skeleton\":\"5000" TIMES_4(TIMES_4(TIMES_4("0100010100280000ffff"))) "abcd\""

static const char *const syncs[] = {
	"{\"epoch\":1798894800000,\"version\":7,\"more\":true,\"forget\":false,\"verdicts\":[],\"describe\":[],\"pins\":[]}",
	"{\"epoch\":1,\"verdicts\":[{},{" SUBJECT ",\"switches\":3,\"plan\":9,\"banned\":2048,\"postgresMs\":1e3,\"chosenMs\":0.5,"
	"\"choice\":\"counts\",\"reason\":\"" TIMES_4("It took 0.5 ms, where \\\"the other\\\" took 1 s. ") "\"," SKELETON "}]}",
	"{\"epoch\":1,\"verdicts\":[{}," "{" SUBJECT ",\"searchAfterMs\":-1,\"searchOverMs\":20,\"reset\":true}]}",
	"{\"epoch\":1,\"describe\":[{},{" SUBJECT "},{" SUBJECT "}]}",
	"{\"epoch\":1,\"pins\":[{\"queryid\":\"9223372036854775807\",\"switches\":0},{\"shape\":\"1\",\"switches\":17}]}",
};

static const char *const orders[] = {
	"{\"done\":true}",
	"{\"try\":{\"switches\":65,\"limitMs\":12.5,\"skipPlans\":[1,4294967295,3]}}",
	"{\"try\":{\"switches\":1,\"limitMs\":30000,\"skipPlans\":[]," SKELETON "}}",
};

static void
check_text(const char *text, size_t size)
{
	assert(strnlen(text, size) < size);
	for (; *text; text++)
		assert(*text >= ' ' && *text <= '~');
}

static void
check_verdict(const Verdict *verdict)
{
	assert(isfinite(verdict->postgres_ms) && verdict->postgres_ms >= 0);
	assert(isfinite(verdict->chosen_ms) && verdict->chosen_ms >= 0);
	check_text(verdict->choice, sizeof(verdict->choice));
	check_text(verdict->reason, sizeof(verdict->reason));
}

static bool
check_sync(const char *text, size_t length)
{
	static SyncReply reply;

	if (!read_sync_reply(text, length, &reply))
		return false;
	assert(reply.epoch > 0 && reply.version >= 0);
	assert(reply.verdict_count <= MAX_SYNCED_VERDICTS && reply.undescribed_count <= MAX_DESCRIBED && reply.pin_count <= MAX_PINS);
	for (const SyncedVerdict *synced = reply.verdicts; synced < reply.verdicts + reply.verdict_count; synced++)
	{
		assert(synced->subject.user != 0 && synced->subject.situation != 0);
		assert(synced->search_after_ms >= 0 && synced->search_over_ms >= 0);
		check_verdict(&synced->verdict);
	}
	return true;
}

static bool
check_order(const char *text, size_t length)
{
	TrialOrder	order;

	if (!read_trial_order(text, length, &order))
		return false;
	assert(isfinite(order.limit_ms) && order.limit_ms >= 0 && order.skipped_count <= MAX_SKIPPED_PLANS);
	check_verdict(&order.verdict);
	return true;
}

static bool
run_once(void)
{
	static char sample[ROOM];
	bool		is_sync = below(3) > 0;
	size_t		length = is_sync ? damaged_sample(sample, syncs, LENGTH(syncs)) : damaged_sample(sample, orders, LENGTH(orders));
	char	   *text = exact_copy(sample, length);
	bool		is_accepted = is_sync ? check_sync(text, length) : check_order(text, length);

	free(text);
	return is_accepted;
}

int
main(int argc, char **argv)
{
	return fuzz(argc, argv, "verdicts and trials", run_once);
}
