/* Drives the extension's name lookup against a resolver that blocks until it is released. It uses no network. */
#include <assert.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "lookup.h"

static pthread_mutex_t gate = PTHREAD_MUTEX_INITIALIZER;
static int	lookups;
static char last_host[256];

int
getaddrinfo(const char *host, const char *port, const struct addrinfo *hints, struct addrinfo **found)
{
	sigset_t	blocked;

	pthread_sigmask(SIG_SETMASK, NULL, &blocked);
	assert(sigismember(&blocked, SIGINT) && sigismember(&blocked, SIGURG));
	pthread_mutex_lock(&gate);
	lookups++;
	strcpy(last_host, host);
	pthread_mutex_unlock(&gate);
	return EAI_NONAME;
}

int
main(void)
{
	HostAndPort first = {"first", "1"};
	HostAndPort second = {"second", "1"};
	struct addrinfo *found;
	int			status;

	pthread_mutex_lock(&gate);
	for (int i = 0; i < 10; i++)
		assert(!poll_lookup(i < 5 ? &first : &second, &status, &found));
	pthread_mutex_unlock(&gate);
	while (!poll_lookup(&second, &status, &found))
		usleep(1000);
	assert(status == EAI_NONAME);
	printf("pending, then %d lookups, the last of %s\n", lookups, last_host);
	return 0;
}
