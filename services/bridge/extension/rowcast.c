/* The library's entry point. */
#include "apply/apply.h"
#include "planning.h"
#include "report/report.h"
#include "shared.h"

#include "fmgr.h"
#include "utils/guc.h"

PG_MODULE_MAGIC;

PGDLLEXPORT void _PG_init(void);

void
_PG_init(void)
{
	define_settings();
	install_shared_memory();
	install_explain_hooks();
	install_join_search();
	install_planner_hooks();
	/* Last, since each part above may define settings of its own. */
	MarkGUCPrefixReserved("rowcast");
}
