/* Reads {"subplans": [{"tables": 3, "rows": 42}, ...], ...}, as docs/reference/protocol.md gives it. Unknown keys are skipped. */
#include <stdlib.h>

#include "daemon/reply.h"
#include "support/json_reader.h"

/* The planner's own ceiling, which keeps its costs finite. */
#define MAX_ROWS 1e100

static TableSet
read_table_set(JsonReader *json, int table_count)
{
	double		tables = read_number_between(json, 1, ((TableSet) 1 << table_count) - 1);

	if (tables != (TableSet) tables)
		reject_json(json);
	return (TableSet) tables;
}

/* Reads one element of subplans. */
static void
read_count(JsonReader *json, int table_count, Reply *reply)
{
	Count		count = {.sources = SOURCE_MODEL, .rows = -1};

	for (begin_object(json); next_key(json);)
		if (is_key(json, "tables"))
			count.tables = read_table_set(json, table_count);
		else if (is_key(json, "rows"))
			count.rows = read_number_between(json, 0, MAX_ROWS);
		else
			skip_value(json);
	if (count.tables == 0 || count.rows < 0)
		reject_json(json);
	if (!json->has_failed)
		reply->counts[reply->length++] = count;
}

/* Reads one element of declined. The reason is shown in EXPLAIN, so only a plain word is kept. */
static void
read_reason(JsonReader *json, Reply *reply)
{
	char		reason[sizeof(reply->declined)];

	if (read_text(json, reason, sizeof(reason)) && reply->declined[0] == '\0' &&
		reason[strspn(reason, "abcdefghijklmnopqrstuvwxyz_")] == '\0')
		strcpy(reply->declined, reason);
}

/* Reads an array of indexes as a bit mask. Those past its width are dropped. */
static uint64_t
read_indexes(JsonReader *json)
{
	uint64_t	mask = 0;

	for (begin_array(json); next_element(json);)
	{
		double		index = read_number(json);

		if (index >= 0 && index < 64)
			mask |= (uint64_t) 1 << (int) index;
	}
	return mask;
}

/* Reads one element of tableNotes. */
static void
read_note(JsonReader *json, int table_count, Reply *reply)
{
	TableNote	note = {0};
	int			table = -1;
	bool		is_stale = false;
	bool		is_doubtful = false;
	bool		has_changed = false;

	for (begin_object(json); next_key(json);)
		if (is_key(json, "table"))
			table = (int) read_number_between(json, 0, table_count - 1);
		else if (is_key(json, "stale"))
			is_stale = read_boolean(json);
		else if (is_key(json, "doubtful"))
			is_doubtful = read_boolean(json);
		else if (is_key(json, "text"))
			has_changed = !read_text(json, note.change, sizeof(note.change)) || note.change[0] != '\0';
		else if (is_key(json, "leftFilters"))
			note.left_filters = read_indexes(json);
		else
			skip_value(json);
	if (table < 0)
	{
		reject_json(json);
		return;
	}

	TableSet	bit = (TableSet) 1 << table;

	reply->notes[table] = note;
	reply->changed |= has_changed ? bit : 0;
	reply->stale |= is_stale ? bit : 0;
	reply->doubtful |= is_doubtful ? bit : 0;
	reply->unjudged |= note.left_filters ? bit : 0;
}

/* Reads one element of leftJoins. */
static void
read_left_join(JsonReader *json, int table_count, Reply *reply)
{
	TableSet	tables = read_table_set(json, table_count);

	if (reply->left_join_count < MAX_LEFT_JOINS)
		reply->left_joins[reply->left_join_count++] = tables;
}

static int
compare_counts(const void *a, const void *b)
{
	TableSet	x = ((const Count *) a)->tables;
	TableSet	y = ((const Count *) b)->tables;

	return (x > y) - (x < y);
}

bool
parse_reply(const char *text, size_t length, int table_count, Reply *reply)
{
	JsonReader	json = json_reader(text, length);
	bool		has_subplans = false;

	reply->length = 0;
	reply->declined[0] = '\0';
	reply->has_notes = false;
	reply->changed = reply->stale = reply->unjudged = reply->doubtful = 0;
	reply->left_join_count = 0;
	for (int i = 0; i < table_count; i++)
		reply->notes[i].left_filters = 0;
	for (begin_object(&json); next_key(&json);)
	{
		has_subplans |= is_key(&json, "subplans");
		if (is_key(&json, "subplans"))
			for (begin_array(&json); next_element(&json);)
				read_count(&json, table_count, reply);
		/* Another daemon may have used the later keys for something else. */
		else if (!is_at_array(&json))
			skip_value(&json);
		else if (is_key(&json, "declined"))
			for (begin_array(&json); next_element(&json);)
				read_reason(&json, reply);
		else if (is_key(&json, "tableNotes"))
		{
			reply->has_notes = true;
			for (begin_array(&json); next_element(&json);)
				read_note(&json, table_count, reply);
		}
		else if (is_key(&json, "leftJoins"))
			for (begin_array(&json); next_element(&json);)
				read_left_join(&json, table_count, reply);
		else
			skip_value(&json);
	}
	if (!finish_json(&json) || !has_subplans)
		return false;
	qsort(reply->counts, reply->length, sizeof(Count), compare_counts);
	return true;
}

/* The count for exactly these tables, or NULL. A large join search calls this so often that bsearch() shows. */
Count *
find_count(const Reply *reply, TableSet tables)
{
	Count	   *first = reply->counts;

	for (size_t rest = reply->length; rest > 1; rest -= rest / 2)
		first += first[rest / 2].tables <= tables ? rest / 2 : 0;
	return reply->length > 0 && first->tables == tables ? first : NULL;
}
