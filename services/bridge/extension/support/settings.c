/* The rowcast.* settings. */
#include "support/settings.h"

#include <float.h>

#include "utils/guc.h"

typedef struct QueryIds
{
	int			length;
	int64		ids[FLEXIBLE_ARRAY_MEMBER];
} QueryIds;

Settings	settings;

static const QueryIds *skipped;

static const struct config_enum_entry modes[] = {
	{"off", MODE_OFF, false},
	{"shadow", MODE_SHADOW, false},
	{"on", MODE_ON, false},
	{"auto", MODE_AUTO, false},
	{"false", MODE_OFF, true},
	{"true", MODE_ON, true},
	{NULL, 0, false}
};

static void
assign_mode(int mode, void *extra)
{
	/* With compute_query_id = auto, statements have no id until a module asks. */
	if (mode == MODE_AUTO)
		EnableQueryId();
}

static bool
check_query_ids(char **list, void **extra, GucSource source)
{
	const char *separators = ", \t\n";
	int64	   *ids = palloc((strlen(*list) / 2 + 1) * sizeof(int64));
	int			length = 0;
	char	   *end;

	for (const char *at = *list + strspn(*list, separators); *at; at = end + strspn(end, separators))
	{
		errno = 0;
		ids[length++] = strtoll(at, &end, 10);
		if (errno != 0 || end == at || !strchr(separators, *end))
		{
			GUC_check_errhint("Give query ids as pg_stat_statements shows them, with commas between.");
			return false;
		}
	}

	QueryIds   *parsed = allocate_setting_extra(offsetof(QueryIds, ids) + length * sizeof(int64));

	if (parsed == NULL)
		return false;
	parsed->length = length;
	memcpy(parsed->ids, ids, length * sizeof(int64));
	pfree(ids);
	*extra = parsed;
	return true;
}

static void
assign_query_ids(const char *list, void *extra)
{
	skipped = extra;
	if (skipped->length > 0)
		EnableQueryId();
}

bool
is_skipped_query_id(int64 query_id)
{
	for (int i = 0; query_id != 0 && i < skipped->length; i++)
		if (skipped->ids[i] == query_id)
			return true;
	return false;
}

void
define_settings(void)
{
	DefineCustomEnumVariable("rowcast.mode", "Whether the planner uses the daemon's row counts.",
							 "\"auto\" keeps another plan only while it is measured to be faster. \"on\" always uses the counts. "
							 "\"shadow\" asks and logs the differences, but plans as usual.",
							 &settings.mode, MODE_OFF, modes, PGC_USERSET, GUC_EXPLAIN, NULL, assign_mode, NULL);
	DefineCustomIntVariable("rowcast.timeout", "The most that one statement's planning waits for the daemon.", NULL,
							&settings.timeout, 50, 1, INT_MAX, PGC_USERSET, GUC_UNIT_MS, NULL, NULL, NULL);
	DefineCustomRealVariable("rowcast.min_cost", "Statements whose usual plan costs less than this keep it.",
							 "Above zero, dearer statements are planned twice.",
							 &settings.min_cost, 0, 0, DBL_MAX, PGC_USERSET, 0, NULL, NULL, NULL);
	DefineCustomStringVariable("rowcast.skip_query_ids", "Statements with these query ids keep their usual plan.",
							   NULL, &settings.skip_query_ids, "", PGC_USERSET, GUC_LIST_INPUT,
							   check_query_ids, assign_query_ids, NULL);
	DefineCustomRealVariable("rowcast.shadow_ratio", "Shadow mode logs estimates that differ by at least this factor.",
							 NULL, &settings.shadow_ratio, 2, 1, DBL_MAX, PGC_SUSET, 0, NULL, NULL, NULL);
	DefineCustomBoolVariable("rowcast.explain", "Whether EXPLAIN says what Rowcast did.", NULL,
							 &settings.explain, true, PGC_USERSET, 0, NULL, NULL, NULL);
	DefineCustomStringVariable("rowcast.debug_skip_sources", "For benchmarks: the sources of counts to leave out.", NULL,
							   &settings.debug_skip_sources, "", PGC_SUSET, GUC_NOT_IN_SAMPLE, NULL, NULL, NULL);
	DefineCustomBoolVariable("rowcast.send_sql", "Sends opaque clauses as SQL, for daemons that count exactly.", NULL,
							 &settings.send_sql, false, PGC_SUSET, 0, NULL, NULL, NULL);
}
