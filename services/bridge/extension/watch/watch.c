/* Sets up mode auto. A session that never uses it runs none of its hooks but the one here. */
#include "settings.h"
#include "watch/execution.h"
#include "watch/watch.h"

#include <float.h>

#include "access/xact.h"
#include "parser/analyze.h"
#include "utils/guc.h"
#include "utils/plancache.h"

double		watch_min_ms;

static post_parse_analyze_hook_type next_parse_hook;

/*
 * To plan a statement again, we must see it before any other module changes it. So the hooks are set as late as
 * possible: after the first statement is parsed, by when every module that loads itself has done so.
 */
static void
on_parsed(PARSE_HOOK_PARAMETERS)
{
	static bool is_installed;

	if (next_parse_hook)
		next_parse_hook(PARSE_HOOK_ARGUMENTS);
	if (is_installed || settings.mode != MODE_AUTO || IsInParallelMode())
		return;
	is_installed = true;
	install_planner_watch();
	install_executor_watch();
	/* Plans that are already cached carry no mark. */
	ResetPlanCache();
}

void
install_watch(void)
{
	DefineCustomRealVariable("rowcast.watch_min_duration",
							 "In mode auto, a statement is watched once it has taken this much CPU time.",
							 "With 0, every statement is watched, also those that unique keys make trivial.",
							 &watch_min_ms, 2, 0, DBL_MAX, PGC_SUSET, GUC_UNIT_MS, NULL, NULL, NULL);
	define_worker_clock();
	next_parse_hook = post_parse_analyze_hook;
	post_parse_analyze_hook = on_parsed;
}
