/* Reads the daemon's replies about verdicts and trials. Unknown keys are skipped. */
#include "auto/replies.h"
#include "support/json_reader.h"

#include <math.h>

/* About thirty years, which a float holds. */
#define LONGEST_MS 1e12
#define LARGEST_INTEGER 9007199254740992.0

static uint32_t
read_hash(JsonReader *json)
{
	return (uint32_t) read_number_between(json, 0, UINT32_MAX);
}

/* The daemon writes -1 for "never". */
static double
read_time_or_never(JsonReader *json)
{
	double		ms = read_number_between(json, -1, LARGEST_INTEGER);

	return ms < 0 ? INFINITY : ms;
}

static int
hex_digit(char letter)
{
	return letter >= '0' && letter <= '9' ? letter - '0' : letter >= 'a' && letter <= 'f' ? letter - 'a' + 10 : -1;
}

/* One that is too long or no hex is left out, and the verdict's switches then make the plan. */
static void
read_skeleton(JsonReader *json, uint8_t *bytes)
{
	char		hex[2 * SKELETON_BYTES + 1];
	size_t		length = read_text(json, hex, sizeof(hex)) ? strlen(hex) : 0;

	memset(bytes, 0, SKELETON_BYTES);
	if (strspn(hex, "0123456789abcdef") == length)
		for (size_t i = 0; i < length / 2; i++)
			bytes[i] = (uint8_t) (hex_digit(hex[2 * i]) * 16 + hex_digit(hex[2 * i + 1]));
}

/* Each of these two reads the value of the current key, if it is one of its own. */
static bool
read_subject_key(JsonReader *json, Subject *subject)
{
	if (is_key(json, "userid"))
		subject->user = read_hash(json);
	else if (is_key(json, "shape"))
		subject->shape = read_quoted_integer(json);
	else if (is_key(json, "situation"))
		subject->situation = read_hash(json);
	else
		return false;
	return true;
}

static bool
read_verdict_key(JsonReader *json, Verdict *verdict)
{
	if (is_key(json, "switches"))
		verdict->switches = read_hash(json);
	else if (is_key(json, "plan"))
		verdict->plan = read_hash(json);
	else if (is_key(json, "banned"))
		verdict->banned = read_hash(json);
	else if (is_key(json, "postgresMs"))
		verdict->postgres_ms = (float) read_number_between(json, 0, LONGEST_MS);
	else if (is_key(json, "chosenMs"))
		verdict->chosen_ms = (float) read_number_between(json, 0, LONGEST_MS);
	else if (is_key(json, "choice"))
		read_text(json, verdict->choice, sizeof(verdict->choice));
	else if (is_key(json, "reason"))
		read_text(json, verdict->reason, sizeof(verdict->reason));
	else if (is_key(json, "skeleton"))
		read_skeleton(json, verdict->skeleton);
	else
		return false;
	return true;
}

/* No role has the OID 0, and situation 0 is the backends' own. */
static bool
is_valid_subject(const Subject *subject)
{
	return subject->user != 0 && subject->situation != 0;
}

static void
add_verdict(JsonReader *json, SyncReply *reply)
{
	SyncedVerdict synced = {.search_after_ms = INFINITY, .search_over_ms = INFINITY};

	for (begin_object(json); next_key(json);)
		if (is_key(json, "searchAfterMs"))
			synced.search_after_ms = read_time_or_never(json);
		else if (is_key(json, "searchOverMs"))
			synced.search_over_ms = read_time_or_never(json);
		else if (is_key(json, "proven"))
			synced.is_proven = read_boolean(json);
		else if (is_key(json, "reset"))
			synced.is_reset = read_boolean(json);
		else if (!read_subject_key(json, &synced.subject) && !read_verdict_key(json, &synced.verdict))
			skip_value(json);
	if (is_valid_subject(&synced.subject) && reply->verdict_count < MAX_SYNCED_VERDICTS)
		reply->verdicts[reply->verdict_count++] = synced;
}

static void
add_undescribed(JsonReader *json, SyncReply *reply)
{
	Subject		subject = {0};

	for (begin_object(json); next_key(json);)
		if (!read_subject_key(json, &subject))
			skip_value(json);
	if (is_valid_subject(&subject) && reply->undescribed_count < MAX_DESCRIBED)
		reply->undescribed[reply->undescribed_count++] = subject;
}

static void
add_pin(JsonReader *json, SyncReply *reply)
{
	Pin			pin = {0};

	for (begin_object(json); next_key(json);)
		if (is_key(json, "queryid"))
			pin.query_id = read_quoted_integer(json);
		else if (is_key(json, "shape"))
			pin.shape = read_quoted_integer(json);
		else if (is_key(json, "switches"))
			pin.switches = read_hash(json);
		else
			skip_value(json);
	if (reply->pin_count < MAX_PINS)
		reply->pins[reply->pin_count++] = pin;
}

static void
read_list(JsonReader *json, void (*add) (JsonReader *, SyncReply *), SyncReply *reply)
{
	for (begin_array(json); next_element(json);)
		add(json, reply);
}

bool
read_sync_reply(const char *text, size_t length, SyncReply *reply)
{
	JsonReader	json = json_reader(text, length);

	reply->epoch = reply->version = reply->forget_version = 0;
	reply->has_more = reply->forgets = false;
	reply->verdict_count = reply->undescribed_count = reply->pin_count = 0;
	for (begin_object(&json); next_key(&json);)
		if (is_key(&json, "epoch"))
			reply->epoch = read_number_between(&json, 0, LARGEST_INTEGER);
		else if (is_key(&json, "version"))
			reply->version = read_number_between(&json, 0, LARGEST_INTEGER);
		else if (is_key(&json, "more"))
			reply->has_more = read_boolean(&json);
		else if (is_key(&json, "forget"))
			reply->forgets = read_boolean(&json);
		else if (is_key(&json, "forgetVersion"))
			reply->forget_version = read_number_between(&json, 0, LARGEST_INTEGER);
		else if (is_key(&json, "verdicts"))
			read_list(&json, add_verdict, reply);
		else if (is_key(&json, "describe"))
			read_list(&json, add_undescribed, reply);
		else if (is_key(&json, "pins"))
			read_list(&json, add_pin, reply);
		else
			skip_value(&json);
	return finish_json(&json) && reply->epoch > 0;
}

static void
read_trial(JsonReader *json, TrialOrder *order)
{
	order->is_done = false;
	for (begin_object(json); next_key(json);)
		if (is_key(json, "limitMs"))
			order->limit_ms = read_number_between(json, 0, LONGEST_MS);
		else if (is_key(json, "skipPlans"))
			for (begin_array(json); next_element(json);)
			{
				uint32_t	plan = read_hash(json);

				if (order->skipped_count < MAX_SKIPPED_PLANS)
					order->skipped_plans[order->skipped_count++] = plan;
			}
		else if (!read_verdict_key(json, &order->verdict))
			skip_value(json);
}

bool
read_trial_order(const char *text, size_t length, TrialOrder *order)
{
	JsonReader	json = json_reader(text, length);

	*order = (TrialOrder) {.is_done = true};
	for (begin_object(&json); next_key(&json);)
		if (is_key(&json, "try"))
			read_trial(&json, order);
		else
			skip_value(&json);
	return finish_json(&json);
}
