/*
 * What every file includes. docs/internals/planner.md explains the design.
 * The server loads all libraries into one namespace, so each header hides what it declares.
 */
#ifndef ROWCAST_COMMON_H
#define ROWCAST_COMMON_H

#include "postgres.h"

#include <limits.h>
#include <math.h>
#include <time.h>

#include "common/hashfn.h"
#include "lib/stringinfo.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "nodes/pathnodes.h"
#include "optimizer/optimizer.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"

#include "compat.h"

/* Milliseconds on a clock that is never set back. */
static inline double
now_ms(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1e3 + now.tv_nsec / 1e6;
}

/* Mixes `value` into `hash`. The order of the values matters. */
static inline uint32
mix(uint32 hash, uint32 value)
{
	return murmurhash32(hash_combine(hash, value));
}

#endif
