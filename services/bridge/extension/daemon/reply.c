/* Reads {"subplans": [{"tables": 3, "rows": 42}, ...], ...}, as docs/reference/protocol.md gives it. Unknown keys are skipped. */
#include <stdlib.h>
#include <string.h>

#include "reply.h"

#define MAX_DEPTH 16
#define MAX_NUMBER_LENGTH 128
/* The planner's own ceiling, which keeps its costs finite. */
#define MAX_ROWS 1e100

typedef struct Parser
{
	const char *at;
	const char *end;
	TableSet	all_tables;
	Reply	   *reply;
	uint64_t	indexes;		/* what take_index has read */
} Parser;

typedef struct String
{
	const char *text;
	size_t		length;
} String;

#define EQUALS(string, literal) \
	((string).length == sizeof(literal) - 1 && memcmp((string).text, literal, sizeof(literal) - 1) == 0)

/* The next character that is not white space, or -1 at the end. */
static int
peek(Parser *p)
{
	while (p->at < p->end && (*p->at == ' ' || *p->at == '\n' || *p->at == '\r' || *p->at == '\t'))
		p->at++;
	return p->at < p->end ? (unsigned char) *p->at : -1;
}

/* Consumes the next character if it is `expected`. */
static bool
take(Parser *p, char expected)
{
	if (peek(p) != expected)
		return false;
	p->at++;
	return true;
}

/* Consumes `word` if the input continues with it. */
static bool
take_literal(Parser *p, const char *word)
{
	size_t		length = strlen(word);

	if ((size_t) (p->end - p->at) < length || memcmp(p->at, word, length) != 0)
		return false;
	p->at += length;
	return true;
}

/* Reads a string without decoding its escapes: no key that we look for has one. */
static bool
take_string(Parser *p, String *string)
{
	if (!take(p, '"'))
		return false;
	for (string->text = p->at; p->at < p->end && *p->at != '"'; p->at++)
		if (*p->at == '\\' && ++p->at == p->end)
			return false;
	string->length = p->at - string->text;
	return take(p, '"');
}

/* Reads a number. Whole ones, which are nearly all, avoid strtod(). */
static bool
take_number(Parser *p, double *number)
{
	char		text[MAX_NUMBER_LENGTH + 1];
	char	   *end;
	size_t		length = 0;
	uint64_t	whole = 0;

	peek(p);
	for (; p->at < p->end && *p->at >= '0' && *p->at <= '9' && length < 15; p->at++)
	{
		whole = whole * 10 + (*p->at - '0');
		text[length++] = *p->at;
	}
	size_t		digits = length;

	while (p->at < p->end && *p->at != '\0' && strchr("0123456789+-.eE", *p->at) && length < MAX_NUMBER_LENGTH)
		text[length++] = *p->at++;
	text[length] = '\0';
	if (length == digits)
	{
		*number = (double) whole;
		return length > 0;
	}
	*number = strtod(text, &end);
	return *end == '\0';
}

/* Consumes any JSON value, nested at most MAX_DEPTH deep. */
static bool
skip_value(Parser *p, int depth)
{
	String		string;
	double		number;
	int			first = peek(p);

	if (first == '"')
		return take_string(p, &string);
	if (first != '{' && first != '[')
		return take_literal(p, "true") || take_literal(p, "false") || take_literal(p, "null") ||
			take_number(p, &number);

	char		closer = first == '{' ? '}' : ']';

	p->at++;
	if (take(p, closer))
		return true;
	do
	{
		if (first == '{' && !(take_string(p, &string) && take(p, ':')))
			return false;
		if (depth == MAX_DEPTH || !skip_value(p, depth + 1))
			return false;
	} while (take(p, ','));
	return take(p, closer);
}

/* Reads an array, calling `take_element` for each element. */
static bool
take_array(Parser *p, bool (*take_element) (Parser *))
{
	if (!take(p, '['))
		return false;
	if (take(p, ']'))
		return true;
	do
	{
		if (!take_element(p))
			return false;
	} while (take(p, ','));
	return take(p, ']');
}

static bool
is_table_set(const Parser *p, double tables)
{
	return tables >= 1 && tables <= p->all_tables && tables == (TableSet) tables;
}

/* Reads one element of subplans. */
static bool
take_count(Parser *p)
{
	double		tables = 0;
	double		rows = -1;
	String		key;

	if (!take(p, '{'))
		return false;
	do
	{
		if (!take_string(p, &key) || !take(p, ':'))
			return false;
		if (!(EQUALS(key, "tables") ? take_number(p, &tables) :
			  EQUALS(key, "rows") ? take_number(p, &rows) : skip_value(p, 0)))
			return false;
	} while (take(p, ','));

	if (!take(p, '}') || !is_table_set(p, tables) || rows < 0 || rows > MAX_ROWS)
		return false;
	p->reply->counts[p->reply->length++] = (Count) {.tables = (TableSet) tables, .rows = rows};
	return true;
}

/* Reads one element of declined. The reason is shown in EXPLAIN, so only a plain word is kept. */
static bool
take_reason(Parser *p)
{
	char	   *kept = p->reply->declined;
	String		reason;

	if (!take_string(p, &reason))
		return false;
	if (kept[0] != '\0' || reason.length >= sizeof(p->reply->declined))
		return true;
	memcpy(kept, reason.text, reason.length);
	kept[reason.length] = '\0';
	if (strspn(kept, "abcdefghijklmnopqrstuvwxyz_") != reason.length)
		kept[0] = '\0';
	return true;
}

/* Reads an index into the parser's bit mask. Those past its width are dropped. */
static bool
take_index(Parser *p)
{
	double		index;

	if (!take_number(p, &index))
		return false;
	if (index >= 0 && index < 64)
		p->indexes |= (uint64_t) 1 << (int) index;
	return true;
}

static bool
take_boolean(Parser *p, bool *value)
{
	peek(p);
	*value = take_literal(p, "true");
	return *value || take_literal(p, "false");
}

/* Copies as much of `text` as fits and is printable ASCII, which is valid in every server encoding. */
static void
copy_printable(char *target, size_t size, String text)
{
	size_t		length = 0;

	while (length < text.length && length < size - 1 && text.text[length] >= ' ' && text.text[length] <= '~')
		length++;
	memcpy(target, text.text, length);
	target[length] = '\0';
}

/* Reads one element of tableNotes. */
static bool
take_note(Parser *p)
{
	Reply	   *reply = p->reply;
	double		table = -1;
	bool		stale = false;
	bool		doubtful = false;
	String		change = {"", 0};
	String		key;

	p->indexes = 0;
	if (!take(p, '{'))
		return false;
	do
	{
		if (!take_string(p, &key) || !take(p, ':'))
			return false;
		if (!(EQUALS(key, "table") ? take_number(p, &table) :
			  EQUALS(key, "stale") ? take_boolean(p, &stale) :
			  EQUALS(key, "doubtful") ? take_boolean(p, &doubtful) :
			  EQUALS(key, "text") ? take_string(p, &change) :
			  EQUALS(key, "leftFilters") ? take_array(p, take_index) : skip_value(p, 0)))
			return false;
	} while (take(p, ','));
	if (!take(p, '}') || !(table >= 0 && table < MAX_NOTES) || !(p->all_tables >> (int) table & 1))
		return false;

	TableSet	bit = (TableSet) 1 << (int) table;
	TableNote  *note = &reply->notes[(int) table];

	note->left_filters = p->indexes;
	copy_printable(note->change, sizeof(note->change), change);
	reply->changed |= change.length > 0 ? bit : 0;
	reply->stale |= stale ? bit : 0;
	reply->doubtful |= doubtful ? bit : 0;
	reply->unjudged |= p->indexes ? bit : 0;
	return true;
}

/* Reads one element of leftJoins. */
static bool
take_left_join(Parser *p)
{
	double		tables;

	if (!take_number(p, &tables) || !is_table_set(p, tables))
		return false;
	if (p->reply->left_join_count < MAX_LEFT_JOINS)
		p->reply->left_joins[p->reply->left_join_count++] = (TableSet) tables;
	return true;
}

/* Reads the value of one of the reply's keys. */
static bool
take_field(Parser *p, String key)
{
	if (EQUALS(key, "subplans"))
		return take_array(p, take_count);
	if (peek(p) != '[')
		return skip_value(p, 0);
	if (EQUALS(key, "declined"))
		return take_array(p, take_reason);
	if (EQUALS(key, "tableNotes"))
		return p->reply->has_notes = take_array(p, take_note);
	return EQUALS(key, "leftJoins") ? take_array(p, take_left_join) : skip_value(p, 0);
}

static int
compare_counts(const void *a, const void *b)
{
	TableSet	x = ((const Count *) a)->tables;
	TableSet	y = ((const Count *) b)->tables;

	return (x > y) - (x < y);
}

bool
parse_reply(const char *json, size_t length, int table_count, Reply *reply)
{
	Parser		parser = {json, json + length, ((TableSet) 1 << table_count) - 1, reply, 0};
	Parser	   *p = &parser;
	bool		has_subplans = false;
	String		key;

	reply->length = 0;
	reply->declined[0] = '\0';
	reply->has_notes = false;
	reply->changed = reply->stale = reply->unjudged = reply->doubtful = 0;
	reply->left_join_count = 0;
	for (int i = 0; i < table_count; i++)
		reply->notes[i].left_filters = 0;
	if (!take(p, '{'))
		return false;
	do
	{
		if (!take_string(p, &key) || !take(p, ':'))
			return false;
		has_subplans |= EQUALS(key, "subplans");
		if (!take_field(p, key))
			return false;
	} while (take(p, ','));

	if (!take(p, '}') || peek(p) != -1 || !has_subplans)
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
