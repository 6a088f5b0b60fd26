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
	const char *body;
	size_t		body_length;
} HttpResponse;

/* `closed` says that no more will come. A complete chunked body is joined in place. */
extern HttpProgress parse_http(char *data, size_t length, bool closed, HttpResponse *response);

typedef struct Count
{
	TableSet	tables;
	bool		used;
	double		rows;
} Count;

typedef struct Reply
{
	Count	   *counts;			/* sorted by `tables` */
	size_t		length;
	char		declined[32];	/* the daemon's first reason, or empty */
} Reply;

/* No count takes fewer bytes than {"tables":1,"rows":0}. */
#define MAX_COUNTS_IN(bytes) ((bytes) / 21 + 1)

/*
 * `reply->counts` must have room for MAX_COUNTS_IN(length). One bad count fails the whole reply: a daemon that
 * sends it cannot be trusted with the others.
 */
extern bool parse_reply(const char *json, size_t length, int table_count, Reply *reply);
extern Count *find_count(const Reply *reply, TableSet tables);

#pragma GCC visibility pop

#endif
