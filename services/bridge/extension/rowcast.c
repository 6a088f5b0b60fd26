/* The library's entry point. */
#include "apply/apply.h"
#include "planning.h"
#include "report/report.h"
#include "shared.h"
#include "watch/watch.h"

#include "fmgr.h"
#include "utils/guc.h"

PG_MODULE_MAGIC;

PGDLLEXPORT void _PG_init(void);

/* The loader calls _PG_init itself and reads this. PostgreSQL calls it again on LOAD, or on a function's first use. */
extern PGDLLEXPORT bool rowcast_is_initialized;
bool		rowcast_is_initialized = false;

void
_PG_init(void)
{
	if (rowcast_is_initialized)
		return;
	rowcast_is_initialized = true;
	define_settings();
	install_shared_memory();
	install_explain_hooks();
	install_join_search();
	install_planner_hooks();
	install_watch();
	/* Last, since each part above may define settings of its own. */
	MarkGUCPrefixReserved("rowcast");
}
