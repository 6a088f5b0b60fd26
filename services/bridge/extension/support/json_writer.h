/* Writing JSON. */
#ifndef ROWCAST_JSON_H
#define ROWCAST_JSON_H

#include "common.h"

#pragma GCC visibility push(hidden)

#define write_literal(out, literal) appendBinaryStringInfo((out), "" literal, sizeof(literal) - 1)
/* False, after writing a placeholder, for text that has no UTF-8 form. */
extern bool write_string(StringInfo out, const char *text);
extern void write_number(StringInfo out, double number);
extern void write_selectivity(StringInfo out, Selectivity selectivity);
/* A comma, unless this is the first element. */
extern void write_separator(StringInfo out);
extern void truncate_to(StringInfo out, int length);

#pragma GCC visibility pop

#endif
