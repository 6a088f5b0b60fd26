/* Measuring a plan's time in a way that other load on the machine does not change. */
#ifndef ROWCAST_USAGE_H
#define ROWCAST_USAGE_H

#include "common.h"

#pragma GCC visibility push(hidden)

typedef struct Usage
{
	double		wall_ms;
	double		cpu_ms;
	double		pages_read;		/* from the disk itself, not from the kernel's cache */
} Usage;

/* This process's totals so far. */
extern Usage read_usage(void);
/* The time that this process has worked since `start`: its CPU time, and what it may have waited for the disk. */
extern double work_since(const Usage *start);
extern int	processor_count(void);
/* Whether nearly all the pages that this process has used were in memory. */
extern bool is_data_in_memory(void);

#pragma GCC visibility pop

#endif
