/* After failures, leaves the daemon alone for a while, and says so once. */
#include "daemon/daemon.h"
#include "support/shared.h"

#include "common/hashfn.h"

#define FIRST_PAUSE_MS 100
#define LONGEST_PAUSE_MS 3000
#define WARNING_INTERVAL_MS 60000

/*
 * Sessions share what they learn only if they ask in the same way. Otherwise one role's tiny timeout could turn
 * Rowcast off for all.
 */
static uint32
daemon_key(void)
{
	uint32		address = hash_bytes((const unsigned char *) settings.daemon, strlen(settings.daemon));
	uint32		token = hash_bytes((const unsigned char *) settings.token, strlen(settings.token));

	return hash_combine(hash_combine(address, token), murmurhash32(settings.timeout));
}

/* Locks the shared state and returns the slot for this key, which another key may be using. */
static DaemonHealth *
lock_health(uint32 key)
{
	return &lock_shared()->daemons[key % DAEMON_SLOTS];
}

/* How long to leave the daemon alone. On a busy machine one stall can outlast two statements, so those earn no pause. */
static double
pause_after(int failures)
{
	return failures < 3 ? 0 : Min(FIRST_PAUSE_MS << Min(failures - 3, 8), LONGEST_PAUSE_MS);
}

/* Whether a pause is under way. With `claim`, the caller that finds it over extends it for all other sessions. */
static bool
must_wait(bool claim)
{
	uint32		key = daemon_key();
	double		now = now_ms();
	DaemonHealth *health = lock_health(key);
	bool		failing = health->key == key && health->failures > 0;
	bool		waits = failing && now < health->retry_at_ms;

	if (claim && failing && !waits)
		health->retry_at_ms = now + pause_after(health->failures);
	unlock_shared();
	return waits;
}

bool
is_backing_off(void)
{
	return must_wait(false);
}

bool
claim_attempt(void)
{
	return !must_wait(true);
}

/* Ends the back-off, and logs the recovery if the outage was reported. */
void
note_success(void)
{
	uint32		key = daemon_key();
	DaemonHealth *health = lock_health(key);
	bool		recovered = health->key == key && health->warned;

	if (health->key == key)
	{
		health->failures = 0;
		health->warned = false;
	}
	unlock_shared();
	if (recovered)
		ereport(LOG, (errmsg("rowcast: the daemon at %s answers again", settings.daemon),
					  errhidestmt(true), errhidecontext(true)));
}

/* Starts or lengthens the pause, and warns once for each outage. */
void
note_failure(Outcome outcome, const char *detail)
{
	uint32		key = daemon_key();
	double		now = now_ms();
	DaemonHealth *health = lock_health(key);

	if (health->key != key)
		*health = (DaemonHealth) {.key = key};
	health->failures = Min(health->failures + 1, 100);
	health->retry_at_ms = now + pause_after(health->failures);

	bool		warns = !health->warned && now >= health->quiet_until_ms;

	if (warns)
	{
		health->warned = true;
		health->quiet_until_ms = now + WARNING_INTERVAL_MS;
	}
	unlock_shared();

	/*
	 * The statement and its context would put constants in the log. Mode auto is left on for applications, some of
	 * which treat a warning as an error, so there only the log gets the message.
	 */
	if (warns)
		ereport(settings.mode == MODE_AUTO ? LOG_SERVER_ONLY : WARNING,
				(errmsg("rowcast: %s%s%s", outcome_text(outcome), detail ? ": " : "", detail ? detail : ""),
				 errdetail("PostgreSQL's own estimates are used until the daemon at %s answers.", settings.daemon),
				 errhint("\"rowcast doctor\" names the fault and its fix."),
				 errhidestmt(true), errhidecontext(true)));
}
