/*
 * The session's one connection to the daemon. It never blocks, and each wait ends at the deadline, on a cancel, or
 * with the postmaster. On a kept connection a request costs one send, one wait and one receive.
 */
#include "daemon/daemon.h"

#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <unistd.h>

#include "pgstat.h"
#include "storage/fd.h"

#define FIRST_READ_BYTES 8000

static pgsocket sock = PGINVALID_SOCKET;
static WaitEventSet *waits;
static int	socket_position;
static bool has_answered;		/* so the daemon may since have closed it as idle */
static uint64 number = 1;

uint64
connection_number(void)
{
	return number;
}

void
close_connection(void)
{
	if (waits)
		FreeWaitEventSet(waits);
	waits = NULL;
	if (sock != PGINVALID_SOCKET)
	{
		close(sock);
		ReleaseExternalFD();
	}
	sock = PGINVALID_SOCKET;
	has_answered = false;
	number++;
}

/* Waits until the socket is readable or writable, serving interrupts meanwhile. Returns false at the deadline. */
static bool
wait_for(uint32 readiness, Attempt *attempt)
{
	WaitEvent	event;

	/* This makes no system call when the events are unchanged. */
	ModifyWaitEvent(waits, socket_position, readiness, NULL);
	for (;;)
	{
		long		left_ms = (long) Min(ceil(attempt->deadline_ms - now_ms()), INT_MAX);

		/* Past the deadline, look once more: on a busy machine it may be this process that was kept waiting. */
		if (left_ms <= 0 && attempt->is_overdue)
			return false;
		attempt->is_overdue = left_ms <= 0;
		if (WaitEventSetWait(waits, Max(left_ms, 0), &event, 1, PG_WAIT_EXTENSION) == 0)
			continue;
		if (event.events & readiness)
			return true;
		ResetLatch(MyLatch);
		CHECK_FOR_INTERRUPTS();
	}
}

/* Records why the attempt failed, and drops the connection. */
static Outcome
fail(Outcome outcome, Attempt *attempt, const char *detail)
{
	attempt->detail = detail ? pstrdup(detail) : NULL;
	close_connection();
	return outcome;
}

/* Makes the non-blocking socket and its wait set. Returns false, with errno set, if the system refuses. */
static bool
create_socket(int family)
{
	int			on = 1;

	if (!AcquireExternalFD())
		return false;
	if ((sock = socket(family, SOCK_STREAM, 0)) == PGINVALID_SOCKET)
	{
		ReleaseExternalFD();
		return false;
	}
	if (!pg_set_noblock(sock) || fcntl(sock, F_SETFD, FD_CLOEXEC) != 0 ||
		(family != AF_UNIX && setsockopt(sock, IPPROTO_TCP, TCP_NODELAY, &on, sizeof(on)) != 0))
		return false;

	/* The wait set takes a descriptor too, and would fail the statement if there were none. */
	if (!AcquireExternalFD())
		return false;
	ReleaseExternalFD();
	waits = create_session_wait_set(3);
	AddWaitEventToSet(waits, WL_LATCH_SET, PGINVALID_SOCKET, MyLatch, NULL);
	if (IsUnderPostmaster)
		AddWaitEventToSet(waits, WL_EXIT_ON_PM_DEATH, PGINVALID_SOCKET, NULL, NULL);
	socket_position = AddWaitEventToSet(waits, WL_SOCKET_READABLE, sock, NULL, NULL);
	return true;
}

/* Connects to one address. */
static Outcome
connect_to(const struct addrinfo *address, Attempt *attempt)
{
	int			error;
	socklen_t	size = sizeof(error);

	if (!create_socket(address->ai_family))
		return fail(OUTCOME_UNREACHABLE, attempt, strerror(errno));
	if (connect(sock, address->ai_addr, address->ai_addrlen) == 0)
		return OUTCOME_ANSWERED;
	if (errno != EINPROGRESS && errno != EINTR)
		return fail(OUTCOME_UNREACHABLE, attempt, strerror(errno));
	if (!wait_for(WL_SOCKET_WRITEABLE, attempt))
		return fail(OUTCOME_TIMEOUT, attempt, "no connection");
	if (getsockopt(sock, SOL_SOCKET, SO_ERROR, &error, &size) != 0)
		error = errno;
	return error == 0 ? OUTCOME_ANSWERED : fail(OUTCOME_UNREACHABLE, attempt, strerror(error));
}

/* Keeps the open connection, or tries each of the daemon's addresses in turn. */
static Outcome
open_connection(Attempt *attempt)
{
	Outcome		outcome = OUTCOME_UNREACHABLE;

	if (sock != PGINVALID_SOCKET)
		return OUTCOME_ANSWERED;
	for (const struct addrinfo *address = resolve_address(settings.daemon, attempt);
		 address && outcome == OUTCOME_UNREACHABLE; address = address->ai_next)
		outcome = connect_to(address, attempt);
	if (outcome == OUTCOME_ANSWERED)
		attempt->detail = NULL;
	return outcome;
}

static bool
should_wait(void)
{
	return errno == EAGAIN || errno == EWOULDBLOCK || errno == EINTR;
}

bool
is_connection_idle(void)
{
	char		byte;

	return sock != PGINVALID_SOCKET && recv(sock, &byte, 1, MSG_PEEK) < 0 && should_wait();
}

/* Writes the whole request, waiting whenever the socket's buffer is full. */
static Outcome
send_request(const StringInfoData *request, Attempt *attempt)
{
	for (int sent = 0; sent < request->len;)
	{
		/* Backends ignore SIGPIPE. */
		ssize_t		count = send(sock, request->data + sent, request->len - sent, 0);

		if (count >= 0)
			sent += count;
		else if (!should_wait())
			return fail(OUTCOME_UNREACHABLE, attempt, strerror(errno));
		else if (!wait_for(WL_SOCKET_WRITEABLE, attempt))
			return fail(OUTCOME_TIMEOUT, attempt, NULL);
	}
	return OUTCOME_ANSWERED;
}

/* Reads until one whole HTTP response has come. */
static Outcome
receive_response(Attempt *attempt, HttpResponse *response)
{
	size_t		room = FIRST_READ_BYTES;
	size_t		length = 0;
	char	   *data = palloc(room);
	HttpProgress progress = HTTP_INCOMPLETE;

	while (progress == HTTP_INCOMPLETE)
	{
		/* After a read that filled the buffer, more has probably come, and is taken even past the deadline. */
		if (length == room)
		{
			room = Min(room * 4, MAX_REPLY_BYTES);
			data = repalloc(data, room);
		}
		else if (!wait_for(WL_SOCKET_READABLE, attempt))
			return fail(OUTCOME_TIMEOUT, attempt, NULL);

		ssize_t		count = recv(sock, data + length, room - length, 0);

		if (count < 0 && should_wait())
			continue;
		if (count <= 0 && length == 0)
			return fail(OUTCOME_UNREACHABLE, attempt, "it closed the connection");
		length += Max(count, 0);
		progress = parse_http(data, length, count <= 0, response);
	}
	if (progress == HTTP_MALFORMED)
		return fail(OUTCOME_BAD_REPLY, attempt, "cut short, over 1 MB, or not HTTP");
	/* Some servers say this as they close an idle connection. */
	if (response->status == 408)
		return fail(OUTCOME_UNREACHABLE, attempt, "HTTP 408");
	has_answered = true;
	if (!response->keep_alive)
		close_connection();
	return OUTCOME_ANSWERED;
}

/* Connects if need be, sends the request, does useful planning while the daemon computes, and reads the response. */
Outcome
exchange(const StringInfoData *request, Attempt *attempt, HttpResponse *response)
{
	bool		was_idle = has_answered;
	Outcome		outcome = open_connection(attempt);

	if (outcome == OUTCOME_ANSWERED)
		outcome = send_request(request, attempt);
	if (outcome == OUTCOME_ANSWERED && attempt->while_waiting)
	{
		double		start_ms = now_ms();

		attempt->while_waiting(attempt->argument);
		attempt->while_waiting = NULL;
		/* A slow disk there is not the daemon's fault. */
		attempt->deadline_ms += now_ms() - start_ms;
	}
	if (outcome == OUTCOME_ANSWERED)
		outcome = receive_response(attempt, response);
	/* A kept connection dies with a restart or an idle timeout, which is no failure until a new one fails too. */
	return outcome == OUTCOME_UNREACHABLE && was_idle ? exchange(request, attempt, response) : outcome;
}
