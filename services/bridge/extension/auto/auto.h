/* rowcast.mode = auto, as hooks/ sees it. docs/internals/guard.md explains the design. */
#ifndef ROWCAST_AUTO_H
#define ROWCAST_AUTO_H

#include "common.h"

#include "executor/executor.h"

#pragma GCC visibility push(hidden)

extern void set_up_auto(void);

/* These two are called only in mode auto. */
extern void auto_parsed(void);
extern PlannedStmt *auto_plan(Query *query, const char *text, int options, ParamListInfo params, ExplainState *explain);

/* These are called in every mode, and each must call `next`. */
extern void auto_start(ExecutorStart_hook_type next, QueryDesc *query, int flags);
extern void auto_run(ExecutorRun_hook_type next, EXECUTOR_RUN_PARAMETERS);
extern void auto_end(ExecutorEnd_hook_type next, QueryDesc *query);

#pragma GCC visibility pop

#endif
