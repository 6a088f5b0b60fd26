/* Looks up a host name without blocking the caller. It uses nothing of PostgreSQL's, so it is tested on its own. */
#ifndef ROWCAST_LOOKUP_H
#define ROWCAST_LOOKUP_H

#include <netdb.h>
#include <stdbool.h>

#pragma GCC visibility push(hidden)

typedef struct HostAndPort
{
	char		host[256];
	char		port[6];
} HostAndPort;

/*
 * Starts a lookup if none is under way, and returns at once. Call it again until it returns true: `status` is then
 * getaddrinfo's, and if that is 0 the caller owns `found`.
 */
extern bool poll_lookup(const HostAndPort *wanted, int *status, struct addrinfo **found);

#pragma GCC visibility pop

#endif
