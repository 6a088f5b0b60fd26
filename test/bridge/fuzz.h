/* What the fuzzers share: a seeded source of numbers, and damage to a text. */
#ifndef FUZZ_H
#define FUZZ_H

#include <assert.h>
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* No damage makes a text longer than half of this, which leaves room for its framing. */
#define ROOM 65536
#define LENGTH(array) (sizeof(array) / sizeof(*(array)))

static const char *const tokens[] = {
	"{", "}", "[", "]", "[[[[[[[[[", ",", ":", "\"", "\\", "-", "e", ".", "0", "9999999999999999", "1e999", "1e99", "NaN", "null",
	"true", "\\u00e9", "\r\n", "\n", "\r\n\r\n", "ffffffffffffffff",
	"content-length: 0\r\n", "transfer-encoding: chunked\r\n", "connection: close\r\n", "rowcast-cache: 5\r\n",
	"1111111111111111111111111111111111111111111111111111111111111111111111",
};

static uint64_t state;

static size_t
below(size_t bound)
{
	state = state * 6364136223846793005u + 1442695040888963407u;
	return (state >> 33) % bound;
}

static size_t
insert(char *text, size_t length, size_t at, const char *piece, size_t size)
{
	if (length + size > ROOM / 2)
		return length;
	memmove(text + at + size, text + at, length - at);
	memmove(text + at, piece, size);
	return length + size;
}

/* Repeats what lies between two commas. That is often a whole member, so arrays pass their limits and keys come twice. */
static size_t
repeat_member(char *text, size_t length, size_t at)
{
	const char *start = memchr(text + at, ',', length - at);
	size_t		size = 1;

	if (start == NULL)
		return length;
	for (int depth = 0; start + size < text + length; size++)
	{
		depth += (start[size] == '{' || start[size] == '[') - (start[size] == '}' || start[size] == ']');
		if (depth < 0 || (depth == 0 && start[size] == ','))
			break;
	}
	for (size_t i = below(16) == 0 ? below(300) : 1; i > 0; i--)
		length = insert(text, length, start + size - text, start, size);
	return length;
}

static size_t
mutate(char *text, size_t length)
{
	size_t		at = below(length + 1);
	const char *token = tokens[below(LENGTH(tokens))];
	size_t		size = below(length - at + 1) % 9;

	switch (below(6))
	{
		case 0:
			text[at] = (char) below(256);
			return length;
		case 1:
			return at;
		case 2:
			memmove(text + at, text + at + size, length - at - size);
			return length - size;
		case 3:
			return repeat_member(text, length, at);
		default:
			return insert(text, length, at, token, strlen(token));
	}
}

/* Writes one of `samples` to `text`, with up to four kinds of damage. Returns its length. */
static size_t
damaged_sample(char *text, const char *const *samples, size_t count)
{
	size_t		length = sprintf(text, "%s", samples[below(count)]);

	for (size_t i = below(5); i > 0; i--)
		length = mutate(text, length);
	return length;
}

/* A heap block of the exact size, so that the sanitizer catches one byte too far. */
static char *
exact_copy(const char *text, size_t length)
{
	return memcpy(malloc(length), text, length);
}

/* The program's main, for the arguments SEED RUNS. `run_once` returns whether the reader accepted its input. */
static int
fuzz(int argc, char **argv, const char *name, bool (*run_once) (void))
{
	long		runs = argc == 3 ? atol(argv[2]) : 0;
	long		accepted = 0;

	state = argc == 3 ? atol(argv[1]) : 0;
	for (long run = 0; run < runs; run++)
		accepted += run_once();
	printf("%s: %ld replies, %ld accepted\n", name, runs, accepted);
	/* Both outcomes must be common, or the damage tests little. */
	return accepted > runs / 50 && accepted < runs / 2 ? 0 : 1;
}

#endif
