/* The rowcast.* settings that several folders read. */
#ifndef ROWCAST_SETTINGS_H
#define ROWCAST_SETTINGS_H

#include "common.h"

#pragma GCC visibility push(hidden)

typedef enum RowcastMode
{
	MODE_OFF,
	MODE_SHADOW,
	MODE_ON,
	MODE_AUTO					/* auto/ orders each planning with one of the other three */
} RowcastMode;

typedef struct Settings
{
	int			mode;
	char	   *daemon;
	char	   *token;
	int			timeout;
	double		min_cost;
	char	   *skip_query_ids;
	double		shadow_ratio;
	bool		explain;
	bool		send_sql;
	char	   *debug_skip_sources;
} Settings;

extern Settings settings;
extern void define_settings(void);
extern bool is_skipped_query_id(int64 query_id);

/* scripts/bench/count-sources.ts leaves out one source of counts at a time, to measure what it adds. */
static inline bool
uses_source(const char *name)
{
	return settings.debug_skip_sources[0] == '\0' || strstr(settings.debug_skip_sources, name) == NULL;
}

#pragma GCC visibility pop

#endif
