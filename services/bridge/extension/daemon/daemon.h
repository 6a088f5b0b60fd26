/* Asking the daemon. */
#ifndef ROWCAST_DAEMON_H
#define ROWCAST_DAEMON_H

#include "daemon/reply.h"
#include "support/outcome.h"
#include "support/settings.h"

#include <netdb.h>

#pragma GCC visibility push(hidden)

#define MAX_ADDRESS_LENGTH 300
#define MAX_TOKEN_LENGTH 1024

/* The daemon's default limit. */
#define MAX_REQUEST_BYTES (1024 * 1024)

/*
 * Sends one request and waits at most `*allowance_ms` for its response, taking what it waited from that allowance.
 * `body` is JSON, or NULL for none. The response's body is in the current memory context and has no terminating zero.
 *
 * OUTCOME_ANSWERED is a 2xx status. OUTCOME_REFUSED is a request that a healthy daemon did not take, such as a 404
 * from one that predates the route. Any other outcome is a failure or a pause after failures, shared by all routes.
 * `response->status` is 0 if no response came. Only a cancel or a lack of memory raises an error.
 */
extern Outcome call_daemon(const char *method, const char *path, const StringInfoData *body, double *allowance_ms,
						   HttpResponse *response);

extern void define_daemon_settings(void);

/* Whether the latest reply to POST /v1/estimate invited POST /v1/observations. Other servers may know only the first. */
extern bool daemon_takes_observations;

/* The same request in full, for callers that need more than call_daemon offers. */
typedef struct DaemonCall
{
	const char *method;
	const char *path;
	const StringInfoData *body;
	bool		route_is_required;	/* then a 404 shows that the address is not a daemon's */
	void		(*while_waiting) (void *argument);	/* work to do while the daemon computes, or NULL */
	void	   *argument;
	Outcome		(*read) (struct DaemonCall *call);	/* judges a 2xx response's body, or NULL */

	/* Set by perform_call. */
	bool		was_sent;
	HttpResponse response;
	const char *detail;			/* why it failed, or NULL */
} DaemonCall;

extern Outcome perform_call(DaemonCall *call, double *allowance_ms);

/* One use of the connection. */
typedef struct Attempt
{
	double		deadline_ms;
	bool		is_overdue;		/* the socket has had its one look after the deadline */
	const char *detail;			/* why it failed */
	void		(*while_waiting) (void *argument);	/* called once, when the request is sent */
	void	   *argument;
} Attempt;

extern bool is_valid_address(const char *address);
/* A list that lasts until the next call, or NULL. */
extern const struct addrinfo *resolve_address(const char *address, Attempt *attempt);

/* OUTCOME_ANSWERED once a whole response has come, whatever its status. */
extern Outcome exchange(const StringInfoData *request, Attempt *attempt, HttpResponse *response);
extern void close_connection(void);
/* Changes whenever the connection is closed, so that what was learned about its peer can be forgotten. */
extern uint64 connection_number(void);
/* Whether the connection is open, and the daemon has neither closed its end nor sent anything unasked. */
extern bool is_connection_idle(void);

/* backoff.c */
extern bool is_backing_off(void);
/* When a pause ends, one session tries the daemon while the others go on pausing. */
extern bool claim_attempt(void);
extern void note_success(void);
extern void note_failure(Outcome outcome, const char *detail);

#pragma GCC visibility pop

#endif
