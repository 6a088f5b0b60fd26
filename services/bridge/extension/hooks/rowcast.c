/* The library's entry point. */
#include "auto/auto.h"
#include "counts/plan_statement.h"
#include "daemon/daemon.h"
#include "hooks/hooks.h"
#include "probe/probes.h"
#include "rewrite/rewrite.h"
#include "skeleton/replay.h"
#include "support/shared.h"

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
	define_daemon_settings();
	define_skeleton_setting();
	define_rows_setting();
	install_shared_memory();
	install_probes();
	set_up_rewrites();
	set_up_auto();
	install_explain_hook();
	install_path_hooks();
	install_parse_hook();
	/* Last, since each part above may define settings of its own. */
	MarkGUCPrefixReserved("rowcast");
}
