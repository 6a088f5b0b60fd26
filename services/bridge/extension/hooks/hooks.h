/* PostgreSQL's hooks. Each is installed once, chains to the module before it, and only calls down. */
#ifndef ROWCAST_HOOKS_H
#define ROWCAST_HOOKS_H

#include "common.h"

#pragma GCC visibility push(hidden)

extern void install_explain_hook(void);
extern void install_path_hooks(void);
/* The hooks of the planner and the executor follow when the first statement is parsed. */
extern void install_parse_hook(void);
/* For a process that parses nothing. Further calls do nothing. */
extern void install_statement_hooks(void);

#pragma GCC visibility pop

#endif
