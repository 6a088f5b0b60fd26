/*
 * Reads JSON in one pass. It uses nothing of PostgreSQL's and allocates nothing, so it is fuzzed on its own.
 *
 * After the first fault every call gives nothing and every loop ends, so a caller checks only once:
 *
 *		JsonReader	json = json_reader(text, length);
 *
 *		for (begin_object(&json); next_key(&json);)
 *			if (is_key(&json, "rows"))
 *				rows = read_number(&json);
 *			else
 *				skip_value(&json);
 *		return finish_json(&json);
 */
#ifndef ROWCAST_JSON_READER_H
#define ROWCAST_JSON_READER_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#pragma GCC visibility push(hidden)

typedef struct JsonReader
{
	const char *at;
	const char *end;
	const char *key;			/* the latest, with its escapes as they were written */
	size_t		key_length;
	bool		is_at_first;	/* member of an object or array, which no comma precedes */
	bool		has_failed;
} JsonReader;

/* The text needs no terminating zero. */
static inline JsonReader
json_reader(const char *text, size_t length)
{
	return (JsonReader) {.at = text, .end = text + length};
}

/* Ask before reading the value, which may hold keys of its own. */
static inline bool
is_key(const JsonReader *json, const char *key)
{
	return json->key_length == strlen(key) && memcmp(json->key, key, strlen(key)) == 0;
}

/* Read or skip exactly one value each time that next_key or next_element returns true. */
extern void begin_object(JsonReader *json);
extern bool next_key(JsonReader *json);
extern void begin_array(JsonReader *json);
extern bool next_element(JsonReader *json);
extern bool is_at_array(JsonReader *json);

/* Always finite. */
extern double read_number(JsonReader *json);
/* Fails outside the bounds, and then returns `least`, so that the result can be cast. */
extern double read_number_between(JsonReader *json, double least, double most);
extern bool read_boolean(JsonReader *json);
/* A signed 64-bit integer in a string, as in "-42". JSON's numbers hold only 53 bits. */
extern int64_t read_quoted_integer(JsonReader *json);
/*
 * Copies a string as far as it fits and is printable ASCII, which is valid in every server encoding. Always ends
 * `target` with a zero. True if the whole string was copied.
 */
extern bool read_text(JsonReader *json, char *target, size_t size);
/* Any value that is nested at most 16 deep. */
extern void skip_value(JsonReader *json);

/* For a value that is JSON, but not what the caller takes. */
extern void reject_json(JsonReader *json);
/* Whether all went well, and only white space is left. */
extern bool finish_json(JsonReader *json);

#pragma GCC visibility pop

#endif
