/*
 * Reading the daemon's reply: HTTP framing (http.c) and its JSON body (reply.c).
 * Neither uses PostgreSQL or allocates, so both are fuzzed on their own.
 */
#ifndef ROWCAST_REPLY_H
#define ROWCAST_REPLY_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#pragma GCC visibility push(hidden)

#define MAX_REPLY_BYTES (1024 * 1024)

/* Bit i stands for the request's table i. */
typedef uint32_t TableSet;

typedef enum HttpProgress
{
	HTTP_INCOMPLETE,
	HTTP_COMPLETE,
	HTTP_MALFORMED
} HttpProgress;

typedef struct HttpResponse
{
	int			status;
	bool		keep_alive;
	int			cache_seconds;	/* from the header rowcast-cache, or 0 */
	bool		takes_observations;	/* it has the header rowcast-observations */
	const char *body;
	size_t		body_length;
} HttpResponse;

/* `closed` says that no more will come. A complete chunked body is joined in place. */
extern HttpProgress parse_http(char *data, size_t length, bool closed, HttpResponse *response);

/* Bits. A count that one source gave and another scaled has both. */
typedef enum CountSource
{
	SOURCE_MODEL = 1,
	SOURCE_PROBE = 2,
	SOURCE_EXECUTION = 4
} CountSource;

#define SOURCE_SETS 8

typedef struct Count
{
	TableSet	tables;
	uint8_t		sources;
	bool		used;
	bool		is_floor;		/* of a join: it applies only where PostgreSQL expects fewer rows */
	double		rows;
} Count;

/* What the daemon says of one table. */
typedef struct TableNote
{
	uint64_t	left_filters;	/* bit i: the request's filter i counts by PostgreSQL's selectivity */
	char		change[160];	/* how the table has changed since training, in printable ASCII */
} TableNote;

/* One for each bit of a TableSet. */
#define MAX_NOTES 32
#define MAX_LEFT_JOINS 32

typedef struct Reply
{
	Count	   *counts;			/* sorted by `tables` */
	size_t		length;
	char		declined[32];	/* the daemon's first reason, or empty */

	/* Older and third-party daemons send no notes. The rest is then empty. */
	bool		has_notes;
	TableSet	changed;		/* tables that were written since training */
	TableSet	stale;			/* those that have changed enough to need training again */
	TableSet	unjudged;		/* tables with a filter that counts by PostgreSQL's selectivity */
	TableSet	doubtful;		/* tables whose changed rows could move their filtered count by a fifth */
	size_t		left_join_count;
	TableSet	left_joins[MAX_LEFT_JOINS]; /* the tables of join clauses that count by PostgreSQL's selectivity */
	TableNote	notes[MAX_NOTES];
} Reply;

/* No count takes fewer bytes than {"tables":1,"rows":0}. */
#define MAX_COUNTS_IN(bytes) ((bytes) / 21 + 1)

/*
 * `reply->counts` must have room for MAX_COUNTS_IN(length). One bad count fails the whole reply: a daemon that
 * sends it cannot be trusted with the others.
 */
extern bool parse_reply(const char *text, size_t length, int table_count, Reply *reply);
extern Count *find_count(const Reply *reply, TableSet tables);

#pragma GCC visibility pop

#endif
