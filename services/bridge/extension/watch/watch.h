/* rowcast.mode = auto, as the rest of the extension sees it. docs/internals/guard.md explains the design. */
#ifndef ROWCAST_WATCH_H
#define ROWCAST_WATCH_H

#include "describe/block.h"
#include "report/outcome.h"

#pragma GCC visibility push(hidden)

/* rowcast.watch_min_duration, in milliseconds. */
extern double watch_min_ms;

extern void install_watch(void);
/* Tells the guard what became of a block, and gives the block any rows that were seen in execution. True if it got some. */
extern bool correct_from_execution(QueryBlock *block, Outcome outcome);

#pragma GCC visibility pop

#endif
