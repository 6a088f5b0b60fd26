/*
 * getaddrinfo can block for many seconds and cannot be interrupted, so a thread of its own calls it. That thread
 * touches nothing of the backend's. A lookup that outlasts one statement is collected by a later one.
 */
#include <pthread.h>
#include <signal.h>
#include <string.h>
#include <sys/socket.h>

#include "lookup.h"

/* From the thread's start until it sets `is_done`, only the thread writes here. */
static struct
{
	bool		is_started;
	bool		is_done;
	HostAndPort name;
	int			status;
	struct addrinfo *found;
}			lookup;

static void *
run_lookup(void *unused)
{
	static const struct addrinfo hints = {.ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICSERV};

	lookup.status = getaddrinfo(lookup.name.host, lookup.name.port, &hints, &lookup.found);
	__atomic_store_n(&lookup.is_done, true, __ATOMIC_RELEASE);
	return unused;
}

/* The thread starts with every signal blocked, since the backend's handlers must run on the backend's own thread. */
static bool
start_lookup(const HostAndPort *wanted)
{
	pthread_t	thread;
	sigset_t	all;
	sigset_t	before;

	lookup.name = *wanted;
	lookup.is_done = false;
	sigfillset(&all);
	pthread_sigmask(SIG_SETMASK, &all, &before);
	lookup.is_started = pthread_create(&thread, NULL, run_lookup, NULL) == 0;
	pthread_sigmask(SIG_SETMASK, &before, NULL);
	if (lookup.is_started)
		pthread_detach(thread);
	return lookup.is_started;
}

bool
poll_lookup(const HostAndPort *wanted, int *status, struct addrinfo **found)
{
	if (lookup.is_started)
	{
		if (!__atomic_load_n(&lookup.is_done, __ATOMIC_ACQUIRE))
			return false;
		lookup.is_started = false;
		if (strcmp(lookup.name.host, wanted->host) == 0 && strcmp(lookup.name.port, wanted->port) == 0)
		{
			*status = lookup.status;
			*found = lookup.found;
			return true;
		}
		/* rowcast.daemon has changed since that lookup began. */
		if (lookup.status == 0)
			freeaddrinfo(lookup.found);
	}
	*status = EAI_AGAIN;
	return !start_lookup(wanted);
}
