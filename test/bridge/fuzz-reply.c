/*
 * Feeds mutated replies to the extension's parsers. Built with sanitizers; each input and output is in a heap block
 * of its exact size, so that one byte too far is caught.
 *
 *   fuzz-reply SEED RUNS
 */
#include <assert.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "daemon/reply.h"

#define ROOM 4096
#define LENGTH(array) (sizeof(array) / sizeof(*(array)))

static const char *const bodies[] = {
	"{\"subplans\":[{\"tables\":1,\"rows\":0},{\"tables\":2,\"rows\":0},{\"tables\":3,\"rows\":0},{\"tables\":1,\"rows\":0}]}",
	"{\"subplans\": [{\"rows\": 1.5e3, \"tables\": 5, \"x\": [null, {\"y\": \"\\\"\"}]}], \"declined\": [\"unknown_table\"]}",
	"{\"declined\":[\"abcdefghijklmnopqrstuvwxyz_abcde\",\"a\"],\"subplans\":[],\"rows\":true}",
};

static const char *const tokens[] = {
	"{", "}", "[", "]", "[[[[[[[[[", ",", ":", "\"", "\\", "-", "e", ".", "0", "9999999999999999", "1e999", "NaN", "null",
	"\r\n", "\n", "\r\n\r\n", "ffffffffffffffff", "\"rows\":", "\"subplans\":", "{\"tables\":1,\"rows\":0},",
	"content-length: 0\r\n", "transfer-encoding: chunked\r\n", "connection: close\r\n",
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
mutate(char *text, size_t length)
{
	size_t		at = below(length + 1);
	const char *token = tokens[below(LENGTH(tokens))];
	size_t		size = strlen(token);

	switch (below(4))
	{
		case 0:
			text[at] = (char) below(256);
			return length;
		case 1:
			return at;
		case 2:
			size = below(length - at + 1) % 9;
			memmove(text + at, text + at + size, length - at - size);
			return length - size;
		default:
			memmove(text + at + size, text + at, length - at);
			memcpy(text + at, token, size);
			return length + size;
	}
}

static size_t
frame(char *message, const char *body, size_t length)
{
	size_t		framing = below(3);
	size_t		end = below(4) == 0 ? sprintf(message, "HTTP/1.1 100 Continue\r\n\r\n") : 0;

	end += sprintf(message + end, framing == 0 ? "HTTP/1.1 200 OK\r\nContent-Length: %zu\r\n\r\n" :
				   framing == 1 ? "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n" : "HTTP/1.0 200 OK\n\n", length);

	for (size_t at = 0, size; at < length; at += size)
	{
		size = 1 + below(length - at);
		end += framing == 1 ? sprintf(message + end, "%zx\r\n", size) : 0;
		memcpy(message + end, body + at, size);
		end += size + (framing == 1 ? sprintf(message + end + size, "\r\n") : 0);
	}
	return end + (framing == 1 ? sprintf(message + end, "0\r\n\r\n") : 0);
}

static char *
exact_copy(const char *text, size_t length)
{
	return memcpy(malloc(length), text, length);
}

static bool
check_body(const char *text, size_t length)
{
	char	   *body = exact_copy(text, length);
	int			tables = 1 + below(30);
	Reply		reply = {.counts = malloc(MAX_COUNTS_IN(length) * sizeof(Count))};
	bool		valid = parse_reply(body, length, tables, &reply);

	for (size_t i = 0; valid && i < reply.length; i++)
	{
		const Count *count = &reply.counts[i];

		assert(count->tables > 0 && count->tables >> tables == 0);
		assert(isfinite(count->rows) && count->rows >= 0);
		assert(find_count(&reply, count->tables)->tables == count->tables);
	}
	assert(!valid || reply.declined[strspn(reply.declined, "abcdefghijklmnopqrstuvwxyz_")] == '\0');
	free(reply.counts);
	free(body);
	return valid;
}

int
main(int argc, char **argv)
{
	long		runs = argc == 3 ? atol(argv[2]) : 0;
	long		accepted = 0;

	state = argc == 3 ? atol(argv[1]) : 0;
	for (long run = 0; run < runs; run++)
	{
		char		body[ROOM];
		char		message[ROOM];
		size_t		body_length = sprintf(body, "%s", bodies[below(LENGTH(bodies))]);
		size_t		damage = below(3);
		HttpResponse response;

		for (size_t i = below(5); i > 0; i--)
			body_length = mutate(body, body_length);

		size_t		length = frame(message, body, body_length);

		for (size_t i = 0; i < damage; i++)
			length = mutate(message, length);

		char	   *data = exact_copy(message, length);
		bool		closed = damage == 0 || below(2);
		HttpProgress progress = parse_http(data, length, closed, &response);

		assert(!closed || progress != HTTP_INCOMPLETE);
		if (damage == 0)
			assert(progress == HTTP_COMPLETE && response.body_length == body_length &&
				   memcmp(response.body, body, body_length) == 0);
		if (progress == HTTP_COMPLETE)
			accepted += check_body(response.body, response.body_length);
		free(data);
	}
	printf("%ld replies, %ld accepted\n", runs, accepted);
	/* Both verdicts must be common, or the mutations test little. */
	return accepted > runs / 50 && accepted < runs / 2 ? 0 : 1;
}
