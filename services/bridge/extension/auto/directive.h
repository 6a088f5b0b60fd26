/* What the daemon tells a backend to do. services/guard/protocol.ts says what each field means. */
#ifndef ROWCAST_DIRECTIVE_H
#define ROWCAST_DIRECTIVE_H

#include "common.h"

#pragma GCC visibility push(hidden)

/* Room for the longest list of its kind. */
#define SHORT_LIST 32
#define ROWS_LIST (48 * 4)

typedef struct Numbers
{
	int			length;
	double		items[SHORT_LIST];
} Numbers;

typedef struct Directive
{
	double		epoch;
	double		watch;
	double		lease;
	double		alarm_ms;
	double		use;
	double		deadline_ms;
	double		min_ms;
	double		observe;
	double		describe;
	Numbers		plans;
	Numbers		values;
	Numbers		try_after_postgres;
	Numbers		try_after_chosen;
	Numbers		skip_values;
	Numbers		skip_plans;
	int			rows_length;
	double		rows[ROWS_LIST];
	char		choice[32];
	char		reason[200];
} Directive;

/* The key of a directive. It has no padding, since it is hashed as bytes. */
typedef struct Subject
{
	int64		query_id;
	Oid			user;
	uint32		situation;
} Subject;

extern bool parse_directive(const char *json, size_t length, Directive *directive);
extern bool has_number(const Numbers *numbers, uint32 number);

/* leases.c: the directives that this backend holds */

/* Copies the directive that still holds, if any, and counts one execution against its lease. */
extern bool use_lease(const Subject *subject, Directive *directive);
extern void keep_lease(const Subject *subject, const Directive *directive);
extern void end_lease(const Subject *subject);
extern void end_all_leases(void);

#pragma GCC visibility pop

#endif
