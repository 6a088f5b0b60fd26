/* Sets up mode auto. */
#include "auto/auto.h"
#include "auto/execution.h"
#include "support/settings.h"

#include <float.h>

#include "utils/guc.h"
#include "utils/plancache.h"

double		watch_min_ms;

/* Plans that were cached before the mode was first used carry no mark. */
void
auto_parsed(void)
{
	static bool has_begun;

	if (!has_begun)
		ResetPlanCache();
	has_begun = true;
}

void
set_up_auto(void (*install_hooks) (void))
{
	DefineCustomRealVariable("rowcast.watch_min_duration",
							 "In mode auto, a statement is watched once it has taken this much CPU time.",
							 "With 0, every statement is watched, also those that unique keys make trivial.",
							 &watch_min_ms, 2, 0, DBL_MAX, PGC_SUSET, GUC_UNIT_MS, NULL, NULL, NULL);
	define_worker_clock(install_hooks);
}
