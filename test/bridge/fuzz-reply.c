/* Feeds damaged replies of /v1/estimate, with their HTTP framing, to the extension's readers. */
#include "daemon/reply.h"
#include "fuzz.h"

#define FIFTY_LETTERS "has grown by a fifth since the model was trained, "

static const char *const bodies[] = {
	"{\"subplans\":[{\"tables\":1,\"rows\":0},{\"tables\":2,\"rows\":0},{\"tables\":3,\"rows\":0},{\"tables\":1,\"rows\":0}]}",
	"{\"subplans\": [{\"rows\": 1.5e3, \"tables\": 5, \"x\": [null, {\"y\": \"\\\"\"}]}], \"declined\": [\"unknown_table\"]}",
	"{\"declined\":[\"abcdefghijklmnopqrstuvwxyz_abcde\",\"a\"],\"subplans\":[],\"rows\":true}",
	"{\"subplans\":[],\"leftJoins\":[1,3,2],\"tableNotes\":[{\"table\":0,\"leftFilters\":[0,63,64]},"
	"{\"table\":1,\"stale\":true,\"doubtful\":false,\"text\":\"" FIFTY_LETTERS FIFTY_LETTERS FIFTY_LETTERS "\\\"a\\/\"}]}",
};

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
	for (int i = 0; valid && i < tables; i++)
		for (const char *letter = reply.notes[i].change; reply.changed >> i & 1 && *letter; letter++)
			assert(*letter >= ' ' && *letter <= '~');
	assert(!valid || (reply.changed | reply.stale | reply.unjudged | reply.doubtful) >> tables == 0);
	assert(reply.left_join_count <= MAX_LEFT_JOINS);
	for (size_t i = 0; valid && i < reply.left_join_count; i++)
		assert(reply.left_joins[i] > 0 && reply.left_joins[i] >> tables == 0);
	free(reply.counts);
	free(body);
	return valid;
}

static bool
run_once(void)
{
	static char body[ROOM];
	static char message[ROOM];
	size_t		body_length = damaged_sample(body, bodies, LENGTH(bodies));
	size_t		length = frame(message, body, body_length);
	size_t		damage = below(3);
	HttpResponse response;

	for (size_t i = 0; i < damage; i++)
		length = mutate(message, length);

	char	   *data = exact_copy(message, length);
	bool		closed = damage == 0 || below(2);
	HttpProgress progress = parse_http(data, length, closed, &response);

	assert(!closed || progress != HTTP_INCOMPLETE);
	if (damage == 0)
		assert(progress == HTTP_COMPLETE && response.body_length == body_length &&
			   memcmp(response.body, body, body_length) == 0);

	bool		is_accepted = progress == HTTP_COMPLETE && check_body(response.body, response.body_length);

	free(data);
	return is_accepted;
}

int
main(int argc, char **argv)
{
	return fuzz(argc, argv, "counts", run_once);
}
