/* The one reader of the daemon's JSON. */
#include <math.h>
#include <stdlib.h>

#include "support/json_reader.h"

/* Skipping recurses, and no reply of the protocol is nested a third as deep. */
#define MAX_DEPTH 16
#define MAX_NUMBER_LENGTH 128
/* A double holds any whole number of this many digits exactly. */
#define EXACT_DIGITS 15

void
reject_json(JsonReader *json)
{
	json->has_failed = true;
	json->at = json->end;
}

/* The next character that is not white space, or -1 at the end. */
static int
peek(JsonReader *json)
{
	while (json->at < json->end && (*json->at == ' ' || *json->at == '\n' || *json->at == '\r' || *json->at == '\t'))
		json->at++;
	return json->at < json->end ? (unsigned char) *json->at : -1;
}

/* Consumes the next character if it is `expected`. */
static bool
take(JsonReader *json, char expected)
{
	if (peek(json) != expected)
		return false;
	json->at++;
	return true;
}

static void
expect(JsonReader *json, char expected)
{
	if (!take(json, expected))
		reject_json(json);
}

/* Consumes `word` if the input continues with it. */
static bool
take_word(JsonReader *json, const char *word)
{
	size_t		length = strlen(word);

	if (peek(json) == -1 || (size_t) (json->end - json->at) < length || memcmp(json->at, word, length) != 0)
		return false;
	json->at += length;
	return true;
}

/* Consumes a string, and returns the length of what stands between its quotes. */
static size_t
take_string(JsonReader *json, const char **text)
{
	expect(json, '"');
	for (*text = json->at; json->at < json->end && *json->at != '"'; json->at++)
		if (*json->at == '\\' && ++json->at == json->end)
			break;

	size_t		length = json->at - *text;

	expect(json, '"');
	return json->has_failed ? 0 : length;
}

/* Consumes the comma before a member, or else the `closer` after the last. */
static bool
next_member(JsonReader *json, char closer)
{
	bool		is_first = json->is_at_first;

	json->is_at_first = false;
	if (take(json, closer))
		return false;
	if (!is_first)
		expect(json, ',');
	return !json->has_failed;
}

void
begin_object(JsonReader *json)
{
	expect(json, '{');
	json->is_at_first = true;
}

bool
next_key(JsonReader *json)
{
	if (!next_member(json, '}'))
		return false;
	json->key_length = take_string(json, &json->key);
	expect(json, ':');
	return !json->has_failed;
}

void
begin_array(JsonReader *json)
{
	expect(json, '[');
	json->is_at_first = true;
}

bool
next_element(JsonReader *json)
{
	return next_member(json, ']');
}

bool
is_at_array(JsonReader *json)
{
	return peek(json) == '[';
}

/* Whole numbers, which are nearly all, avoid strtod(). */
double
read_number(JsonReader *json)
{
	char		text[MAX_NUMBER_LENGTH + 1];
	char	   *end;
	size_t		length = 0;
	uint64_t	whole = 0;

	peek(json);
	for (; json->at < json->end && *json->at >= '0' && *json->at <= '9' && length < EXACT_DIGITS; json->at++)
	{
		whole = whole * 10 + (*json->at - '0');
		text[length++] = *json->at;
	}

	size_t		digits = length;

	while (json->at < json->end && *json->at != '\0' && strchr("0123456789+-.eE", *json->at) && length < MAX_NUMBER_LENGTH)
		text[length++] = *json->at++;
	text[length] = '\0';
	if (length > 0 && length == digits)
		return (double) whole;

	double		number = strtod(text, &end);

	if (length > 0 && *end == '\0' && isfinite(number))
		return number;
	reject_json(json);
	return 0;
}

double
read_number_between(JsonReader *json, double least, double most)
{
	double		number = read_number(json);

	if (number < least || number > most)
		reject_json(json);
	return json->has_failed ? least : number;
}

bool
read_boolean(JsonReader *json)
{
	if (take_word(json, "true"))
		return true;
	if (!take_word(json, "false"))
		reject_json(json);
	return false;
}

int64_t
read_quoted_integer(JsonReader *json)
{
	const char *text;
	size_t		length = take_string(json, &text);
	bool		is_negative = length > 0 && text[0] == '-';
	int64_t		number = 0;
	bool		is_valid = length > (size_t) is_negative;

	for (size_t i = is_negative; is_valid && i < length; i++)
		is_valid = text[i] >= '0' && text[i] <= '9' && !__builtin_mul_overflow(number, 10, &number) &&
			!__builtin_add_overflow(number, is_negative ? '0' - text[i] : text[i] - '0', &number);
	if (!is_valid)
		reject_json(json);
	return is_valid ? number : 0;
}

bool
read_text(JsonReader *json, char *target, size_t size)
{
	const char *text;
	size_t		length = take_string(json, &text);
	size_t		read = 0;
	size_t		written = 0;

	for (; read < length && written < size - 1 && text[read] >= ' ' && text[read] <= '~'; read++)
	{
		/* The other escapes stand for what is not printable ASCII. */
		if (text[read] == '\\' && text[read + 1] != '"' && text[read + 1] != '\\' && text[read + 1] != '/')
			break;
		read += text[read] == '\\';
		target[written++] = text[read];
	}
	target[written] = '\0';
	return read == length && !json->has_failed;
}

static void
skip_nested(JsonReader *json, int depth)
{
	const char *text;
	int			first = peek(json);

	if (depth > MAX_DEPTH)
		reject_json(json);
	else if (first == '"')
		take_string(json, &text);
	else if (first == '{')
		for (begin_object(json); next_key(json);)
			skip_nested(json, depth + 1);
	else if (first == '[')
		for (begin_array(json); next_element(json);)
			skip_nested(json, depth + 1);
	else if (!take_word(json, "true") && !take_word(json, "false") && !take_word(json, "null"))
		read_number(json);
}

void
skip_value(JsonReader *json)
{
	skip_nested(json, 0);
}

bool
finish_json(JsonReader *json)
{
	return peek(json) == -1 && !json->has_failed;
}
