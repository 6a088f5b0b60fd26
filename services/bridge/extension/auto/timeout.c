/* Keeps the time of lost races off statement_timeout, so that a statement that PostgreSQL would finish is not cancelled. */
#include "auto/execution.h"

#include "utils/timeout.h"

double
statement_timeout_ms(void)
{
	return StatementTimeout > 0 && get_timeout_active(STATEMENT_TIMEOUT) ? StatementTimeout : INFINITY;
}

double
postpone_timeout(double ms)
{
	/* The statements of one function share the timeout, and so also the bound. */
	static TimestampTz original;
	static TimestampTz postponed;
	double		timeout_ms = statement_timeout_ms();
	TimestampTz before = get_timeout_finish_time(STATEMENT_TIMEOUT);

	if (timeout_ms == INFINITY)
		return 0;
	disable_timeout(STATEMENT_TIMEOUT, true);
	if (get_timeout_indicator(STATEMENT_TIMEOUT, false))
		return 0;
	if (before != postponed)
		original = before;
	postponed = original + (int64) Min(Max(before - original + ms * 1e3, 0), POSTPONED_SHARE * timeout_ms * 1e3);
	enable_timeout_at(STATEMENT_TIMEOUT, postponed);
	return (postponed - before) / 1e3;
}
