/* Gives SQL a way into the extension's sandbox. It is built together with support/sandbox.c. */
#include "support/sandbox.h"

#include "executor/spi.h"
#include "fmgr.h"
#include "utils/builtins.h"

PG_MODULE_MAGIC;

PG_FUNCTION_INFO_V1(sandboxed);
PG_FUNCTION_INFO_V1(stop);
PG_FUNCTION_INFO_V1(must_stop);

static void
execute(void *sql)
{
	SPI_connect();
	SPI_execute(sql, false, 0);
	SPI_finish();
}

Datum
sandboxed(PG_FUNCTION_ARGS)
{
	static const char *const endings[] = {[SANDBOX_FINISHED] = "finished", [SANDBOX_STOPPED] = "stopped", [SANDBOX_FAILED] = "failed"};
	char	   *sql = text_to_cstring(PG_GETARG_TEXT_PP(0));

	PG_RETURN_TEXT_P(cstring_to_text(can_enter_sandbox() ? endings[run_in_sandbox(execute, sql)] : "refused"));
}

Datum
stop(PG_FUNCTION_ARGS)
{
	stop_sandbox();
}

Datum
must_stop(PG_FUNCTION_ARGS)
{
	PG_RETURN_BOOL(sandbox_must_stop());
}
