/* Turns rowcast.daemon into socket addresses without waiting past the deadline. */
#include "daemon/daemon.h"
#include "daemon/lookup.h"

#include <sys/socket.h>
#include <sys/un.h>

#include "pgstat.h"

/* Splits HOST:PORT or [IPV6]:PORT. Returns false for anything else, such as the path of a socket. */
static bool
split_address(const char *address, HostAndPort *parts)
{
	const char *name_characters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_";
	bool		bracketed = address[0] == '[';
	const char *host = address + bracketed;
	size_t		host_length = strspn(host, bracketed ? "0123456789abcdefABCDEF:." : name_characters);
	const char *port = host + host_length;

	if (host_length == 0 || host_length >= sizeof(parts->host) || (bracketed && *port++ != ']') || *port++ != ':')
		return false;
	if (strlen(port) >= sizeof(parts->port) || port[strspn(port, "0123456789")] || atoi(port) < 1 || atoi(port) > 65535)
		return false;
	snprintf(parts->host, sizeof(parts->host), "%.*s", (int) host_length, host);
	snprintf(parts->port, sizeof(parts->port), "%s", port);
	return true;
}

bool
is_valid_address(const char *address)
{
	HostAndPort parts;

	return address[0] == '/' ? strlen(address) < sizeof(((struct sockaddr_un *) NULL)->sun_path) :
		split_address(address, &parts);
}

/* Waits for a host name's addresses until the deadline, and returns getaddrinfo's status. */
static int
look_up_name(const HostAndPort *wanted, const Attempt *attempt, struct addrinfo **found)
{
	int			status;

	while (!poll_lookup(wanted, &status, found))
	{
		if (now_ms() >= attempt->deadline_ms)
			return EAI_AGAIN;
		(void) WaitLatch(MyLatch, WL_LATCH_SET | WL_TIMEOUT | WL_EXIT_ON_PM_DEATH, 1, PG_WAIT_EXTENSION);
		ResetLatch(MyLatch);
		CHECK_FOR_INTERRUPTS();
	}
	return status;
}

/* Returns the socket addresses to try for a valid rowcast.daemon. Only a host name needs a lookup. */
const struct addrinfo *
resolve_address(const char *address, Attempt *attempt)
{
	static const struct addrinfo numeric_hints = {.ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICHOST};
	static struct sockaddr_un path = {.sun_family = AF_UNIX};
	static const struct addrinfo local = {
		.ai_family = AF_UNIX, .ai_addr = (struct sockaddr *) &path, .ai_addrlen = sizeof(path),
	};
	static struct addrinfo *found;
	HostAndPort parts;

	if (!split_address(address, &parts))
	{
		snprintf(path.sun_path, sizeof(path.sun_path), "%s", address);
		return &local;
	}
	if (found)
		freeaddrinfo(found);
	found = NULL;
	if (getaddrinfo(parts.host, parts.port, &numeric_hints, &found) == 0)
		return found;

	int			status = look_up_name(&parts, attempt, &found);

	if (status != 0)
	{
		attempt->detail = gai_strerror(status);
		found = NULL;
	}
	return found;
}
