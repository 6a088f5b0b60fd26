/* rowcast.mode = auto, as hooks/ sees it. docs/internals/guard.md explains the design. */
#ifndef ROWCAST_AUTO_H
#define ROWCAST_AUTO_H

#include "common.h"

#include "executor/executor.h"

#pragma GCC visibility push(hidden)

/* rowcast.watch_min_duration, in milliseconds. */
extern double watch_min_ms;

/* Defines the settings. A process that parses nothing, such as a worker, gets the hooks by calling `install_hooks`. */
extern void set_up_auto(void (*install_hooks) (void));

/* These two are called only in mode auto. */
extern void auto_parsed(void);
extern PlannedStmt *auto_plan(Query *query, const char *text, int options, ParamListInfo params);

/* These are called in every mode, and each must call `next`. */
extern void auto_start(ExecutorStart_hook_type next, QueryDesc *query, int flags);
extern void auto_run(ExecutorRun_hook_type next, EXECUTOR_RUN_PARAMETERS);
extern void auto_end(ExecutorEnd_hook_type next, QueryDesc *query);

#pragma GCC visibility pop

#endif
