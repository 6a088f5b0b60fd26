/* Asking the daemon. */
#ifndef ROWCAST_DAEMON_H
#define ROWCAST_DAEMON_H

#include "report/report.h"

#include <netdb.h>

#pragma GCC visibility push(hidden)

typedef struct Attempt
{
	double		deadline_ms;
	const char *detail;			/* why it failed */
	const Block *block;			/* to work ahead on, once its request is sent */
} Attempt;

extern bool is_valid_address(const char *address);
/* A list that lasts until the next call, or NULL. */
extern const struct addrinfo *resolve_address(const char *address, Attempt *attempt);

/* OUTCOME_ANSWERED once a whole response has come, whatever its status. */
extern Outcome exchange(const StringInfoData *request, Attempt *attempt, HttpResponse *response);
extern void close_connection(void);
extern void work_ahead(const Block *block);

/* Fills the block's reply. Waits at most `*allowance_ms`, and takes what it waited from that. */
extern Outcome ask_daemon(Block *block, double *allowance_ms, Report *report);

extern bool is_backing_off(void);
/* When a pause ends, one session tries the daemon while the others go on pausing. */
extern bool claim_attempt(void);
extern void note_success(void);
extern void note_failure(Outcome outcome, const char *detail);

#pragma GCC visibility pop

#endif
