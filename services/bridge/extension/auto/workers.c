/* Starts a background worker from this library, wherever it was loaded from. */
#include "auto/trial.h"

#include <dlfcn.h>
#include <unistd.h>

/* Rowcast takes two of max_worker_processes, and only if as many are left for others. */
#define FEWEST_WORKER_SLOTS 4

bool
start_worker(const char *type, const char *function, BackgroundWorkerHandle **handle)
{
	static const char in_library;
	Dl_info		library;
	BackgroundWorker worker = {
		.bgw_flags = BGWORKER_SHMEM_ACCESS | BGWORKER_BACKEND_DATABASE_CONNECTION,
		.bgw_start_time = BgWorkerStart_ConsistentState,
		.bgw_restart_time = BGW_NEVER_RESTART,
		.bgw_notify_pid = handle ? MyProcPid : 0,
	};
	bool		has_path = dladdr(&in_library, &library) && is_absolute_path(library.dli_fname);

	/* Once the package is removed, every start would only fail and write to the log. */
	if (max_worker_processes < FEWEST_WORKER_SLOTS || (has_path && access(library.dli_fname, R_OK) != 0))
		return false;
	snprintf(worker.bgw_library_name, sizeof(worker.bgw_library_name), "%s",
			 has_path && strlen(library.dli_fname) < sizeof(worker.bgw_library_name) ? library.dli_fname : "rowcast");
	snprintf(worker.bgw_name, sizeof(worker.bgw_name), "%s", type);
	snprintf(worker.bgw_type, sizeof(worker.bgw_type), "%s", type);
	snprintf(worker.bgw_function_name, sizeof(worker.bgw_function_name), "%s", function);
	return RegisterDynamicBackgroundWorker(&worker, handle);
}
