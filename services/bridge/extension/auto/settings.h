/* The settings of mode auto. */
#ifndef ROWCAST_AUTO_SETTINGS_H
#define ROWCAST_AUTO_SETTINGS_H

#include "support/settings.h"

#pragma GCC visibility push(hidden)

typedef enum Forcing
{
	FORCE_NOTHING,
	FORCE_RESCUE,
	FORCE_TRIALS
} Forcing;

typedef struct AutoSettings
{
	double		watch_min_ms;
	bool		rescue;
	double		rescue_after_ms;
	bool		trials;
	double		trial_share;
	int			trial_timeout_ms;
	int			max_work_mem;
	int			forcing;
} AutoSettings;

extern AutoSettings auto_settings;
extern void define_auto_settings(void);

/* The time from which a call is worth a record, and a search. */
static inline double
slow_call_ms(void)
{
	return auto_settings.forcing == FORCE_NOTHING ? auto_settings.watch_min_ms : 0;
}

#pragma GCC visibility pop

#endif
