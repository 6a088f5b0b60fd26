/* A hash table of rows in a temporary file. Only the head of each bucket's chain is in memory. */
#ifndef ROWCAST_REWRITE_ROW_FILE_H
#define ROWCAST_REWRITE_ROW_FILE_H

#include "common.h"

#include "access/htup.h"

#pragma GCC visibility push(hidden)

typedef struct RowFile RowFile;

/* Rows with a NULL have a chain of their own, and no hash. */
typedef struct RowHash
{
	bool		has_null;
	uint32		value;
} RowHash;

/* Reads either the rows of one hash, or, if zeroed, all rows in the order of the file. */
typedef struct RowCursor
{
	bool		follows_chain;
	RowHash		hash;
	int64		offset;
} RowCursor;

extern RowFile *create_row_file(double expected_rows, Size memory_bytes);
extern void close_row_file(RowFile *rows);
extern void add_row(RowFile *rows, RowHash hash, MinimalTuple row);

/* Opening a chain ends every other cursor. A row lasts until the next call on the file. */
extern RowCursor open_chain(RowFile *rows, RowHash hash);
extern MinimalTuple read_row(RowFile *rows, RowCursor *cursor);

#pragma GCC visibility pop

#endif
