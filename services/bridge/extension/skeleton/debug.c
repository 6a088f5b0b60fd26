/* rowcast.debug_skeleton lets tests record and replay plans without mode auto. */
#include "skeleton/replay.h"

#include "utils/builtins.h"
#include "utils/guc.h"

char	   *debug_skeleton;

void
define_skeleton_setting(void)
{
	DefineCustomStringVariable("rowcast.debug_skeleton", "Internal, for tests: records or replays the skeleton of each plan.",
							   "\"show\" sends it in hex as a notice, \"replay\" plans again from it, and any other value is hex to replay.",
							   &debug_skeleton, "", PGC_SUSET, GUC_NO_SHOW_ALL | GUC_NOT_IN_SAMPLE, NULL, NULL, NULL);
}

PlannedStmt *
plan_for_debugging(PlanFunction plan, RowcastMode mode, Query *query, const char *text, int options, ParamListInfo params)
{
	bool		shows = strcmp(debug_skeleton, "show") == 0;
	Skeleton	skeleton = {0};

	if (shows || strcmp(debug_skeleton, "replay") == 0)
	{
		Survey		survey;
		PlannedStmt *first = plan(&(PlanOrder) {.mode = mode, .survey = &survey}, (Query *) copyObjectImpl(query), text, options, params);
		char		hex[2 * sizeof(Skeleton) + 1] = "";

		record_skeleton(first, &survey, &skeleton);
		if (shows)
		{
			hex_encode((const char *) &skeleton, skeleton_size(&skeleton), hex);
			elog(NOTICE, "skeleton %s", hex);
			return first;
		}
	}
	else
		hex_decode(debug_skeleton, Min(strlen(debug_skeleton), 2 * sizeof(Skeleton)), (char *) &skeleton);
	return plan(&(PlanOrder) {.mode = MODE_OFF, .skeleton = &skeleton}, query, text, options, params);
}
