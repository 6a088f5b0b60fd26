/* The rowcast.* settings. */
#include "daemon/daemon.h"

#include <float.h>

#include "utils/guc.h"

#define MAX_TOKEN_LENGTH 1024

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
check_daemon(char **address, void **extra, GucSource source)
{
	if (is_valid_address(*address))
		return true;
	GUC_check_errhint("Give HOST:PORT, [IPV6]:PORT, or the absolute path of a socket, in about 100 bytes at most.");
	return false;
}

static void
assign_daemon(const char *address, void *extra)
{
	if (settings.daemon && strcmp(settings.daemon, address) != 0)
		close_connection();
}

/* It goes into an HTTP header. */
static bool
check_token(char **token, void **extra, GucSource source)
{
	const char *end = *token;

	while (*end > ' ' && *end < 0x7f)
		end++;
	if (*end == '\0' && end - *token <= MAX_TOKEN_LENGTH)
		return true;
	GUC_check_errmsg("invalid value for parameter \"rowcast.token\"");
	GUC_check_errhint("A token is up to %d printable ASCII characters, without spaces.", MAX_TOKEN_LENGTH);
	return false;
}

/* GUC_SUPERUSER_ONLY alone would show it to pg_read_all_settings, and so to every monitoring role. */
static const char *
show_token(void)
{
	return superuser() || settings.token[0] == '\0' ? settings.token : "********";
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
	DefineCustomStringVariable("rowcast.daemon", "The daemon's HOST:PORT, or the path of its socket.", NULL,
							   &settings.daemon, "127.0.0.1:7654", PGC_SUSET, 0, check_daemon, assign_daemon, NULL);
	DefineCustomStringVariable("rowcast.token", "The bearer token that the daemon demands.", NULL,
							   &settings.token, "", PGC_SUSET, GUC_SUPERUSER_ONLY | GUC_NO_SHOW_ALL,
							   check_token, NULL, show_token);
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
	DefineCustomBoolVariable("rowcast.send_sql", "Sends opaque clauses as SQL, for daemons that count exactly.", NULL,
							 &settings.send_sql, false, PGC_SUSET, 0, NULL, NULL, NULL);
}
