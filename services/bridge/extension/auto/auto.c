/* Sets up mode auto. */
#include "auto/auto.h"
#include "auto/observe.h"
#include "auto/run.h"
#include "auto/settings.h"
#include "auto/trial.h"

#include "utils/plancache.h"

/* Plans that were cached before the mode was first used have no source. */
void
auto_parsed(void)
{
	static bool has_begun;

	if (!has_begun)
		ResetPlanCache();
	has_begun = true;
}

void
set_up_auto(void)
{
	define_auto_settings();
	define_observe_setting();
	install_quiet_exit();
	install_trial_clock();
}
