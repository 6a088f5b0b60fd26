/* The settings of mode auto. */
#include "auto/settings.h"

#include <float.h>

#include "utils/guc.h"

AutoSettings auto_settings;

static const struct config_enum_entry forcings[] = {
	{"off", FORCE_NOTHING, false},
	{"rescue", FORCE_RESCUE, false},
	{"trials", FORCE_TRIALS, false},
	{NULL, 0, false}
};

void
define_auto_settings(void)
{
	DefineCustomRealVariable("rowcast.watch_min_duration",
							 "In mode auto, a call that takes this long starts a search for a faster plan.",
							 "With 0, every statement is watched, also those that unique keys make trivial.",
							 &auto_settings.watch_min_ms, 2, 0, DBL_MAX, PGC_SUSET, GUC_UNIT_MS, NULL, NULL, NULL);
	DefineCustomBoolVariable("rowcast.rescue", "Whether mode auto replaces a bad plan while it runs, and undoes plan flips.",
							 NULL, &auto_settings.rescue, true, PGC_USERSET, 0, NULL, NULL, NULL);
	DefineCustomRealVariable("rowcast.rescue_after", "How long a plan runs before mode auto first checks it against its estimates.",
							 NULL, &auto_settings.rescue_after_ms, 10, 0.1, 3600000, PGC_USERSET, GUC_UNIT_MS, NULL, NULL, NULL);
	DefineCustomBoolVariable("rowcast.trials", "Whether mode auto tries other plans for slow statements, in a background worker.",
							 NULL, &auto_settings.trials, true, PGC_SUSET, 0, NULL, NULL, NULL);
	DefineCustomRealVariable("rowcast.trial_share", "The share of one processor that trials may use while none is idle.",
							 "While half of the processors are in use, they may use three times that.",
							 &auto_settings.trial_share, 0.02, 0, 1, PGC_SUSET, 0, NULL, NULL, NULL);
	DefineCustomIntVariable("rowcast.trial_timeout", "The longest that the trials of one statement hold a snapshot and locks.",
							NULL, &auto_settings.trial_timeout_ms, 30000, 10, INT_MAX, PGC_SUSET, GUC_UNIT_MS, NULL, NULL, NULL);
	DefineCustomIntVariable("rowcast.max_work_mem", "The work_mem with which mode auto may try a plan that spills to disk.",
							"With 0, it never raises work_mem.",
							&auto_settings.max_work_mem, 0, 0, MAX_KILOBYTES, PGC_SUSET, GUC_UNIT_KB, NULL, NULL, NULL);
	DefineCustomEnumVariable("rowcast.debug_force", "For tests: forces a rescue at a random moment, or a search, for every statement.",
							 NULL, &auto_settings.forcing, FORCE_NOTHING, forcings, PGC_SUSET, GUC_NOT_IN_SAMPLE, NULL, NULL, NULL);
}
