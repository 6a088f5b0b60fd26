/* See row_file.h. Rows are only ever appended, so the table can be searched while it is still being filled. */
#include "rewrite/row_file.h"

#include "access/htup_details.h"
#include "storage/buffile.h"

#define END_OF_CHAIN (-1)

/* Comes before each row in the file. */
typedef struct Header
{
	int64		next;			/* the offset of the next row of the chain */
	uint32		hash;
	uint32		length;
} Header;

struct RowFile
{
	MemoryContext memory;
	BufFile    *file;
	int64		size;
	int64		count;
	int64		jumps;			/* steps along a chain that left the file's order, since it was last sorted */
	int			buckets;
	int64	   *heads;			/* the one after the last bucket is for rows with a NULL */
	StringInfoData row;			/* the last one read */
};

RowFile *
create_row_file(double expected_rows, Size memory_bytes)
{
	RowFile    *rows = palloc0(sizeof(RowFile));

	/* Spare buckets are cheap, and the estimate may be low. */
	rows->buckets = (int) Min(Max(4 * expected_rows, 65536), Min(memory_bytes, MaxAllocSize / 2) / sizeof(int64));
	rows->heads = palloc((rows->buckets + 1) * sizeof(int64));
	for (int i = 0; i <= rows->buckets; i++)
		rows->heads[i] = END_OF_CHAIN;
	rows->memory = CurrentMemoryContext;
	rows->file = BufFileCreateTemp(false);
	initStringInfo(&rows->row);
	return rows;
}

void
close_row_file(RowFile *rows)
{
	BufFileClose(rows->file);
	pfree(rows->heads);
	pfree(rows->row.data);
	pfree(rows);
}

static void
seek(BufFile *file, int64 offset)
{
	if (BufFileSeek(file, 0, offset, SEEK_SET) != 0)
		ereport(ERROR, (errcode_for_file_access(), errmsg("could not seek in the temporary file of hashed_not_in")));
}

static void
read_bytes(BufFile *file, void *bytes, Size length)
{
	if (BufFileRead(file, bytes, length) != length)
		ereport(ERROR, (errcode_for_file_access(), errmsg("could not read the temporary file of hashed_not_in")));
}

/* Reads the row at the offset into rows->row. */
static Header
read_at(RowFile *rows, int64 offset)
{
	Header		header;

	CHECK_FOR_INTERRUPTS();
	seek(rows->file, offset);
	read_bytes(rows->file, &header, sizeof(header));
	enlargeStringInfo(&rows->row, header.length);
	read_bytes(rows->file, rows->row.data, header.length);
	return header;
}

/* Returns the offset after the row. */
static int64
write_at(BufFile *file, int64 offset, Header header, void *row)
{
	seek(file, offset);
	BufFileWrite(file, &header, sizeof(header));
	BufFileWrite(file, row, header.length);
	return offset + sizeof(header) + header.length;
}

static int64 *
head_of(RowFile *rows, RowHash hash)
{
	return &rows->heads[hash.has_null ? rows->buckets : hash.value % rows->buckets];
}

void
add_row(RowFile *rows, RowHash hash, MinimalTuple row)
{
	int64	   *head = head_of(rows, hash);
	Header		header = {*head, hash.value, row->t_len};

	*head = rows->size;
	rows->size = write_at(rows->file, rows->size, header, row);
	rows->count++;
}

/* Writes the file anew with each chain in one piece, so that a search takes one read however long the chains are. */
static void
sort_by_bucket(RowFile *rows)
{
	MemoryContext caller = MemoryContextSwitchTo(rows->memory);
	BufFile    *sorted = BufFileCreateTemp(false);
	int64		size = 0;

	MemoryContextSwitchTo(caller);
	for (int i = 0; i <= rows->buckets; i++)
	{
		int64		offset = rows->heads[i];

		if (offset != END_OF_CHAIN)
			rows->heads[i] = size;
		while (offset != END_OF_CHAIN)
		{
			Header		header = read_at(rows, offset);

			offset = header.next;
			if (offset != END_OF_CHAIN)
				header.next = size + sizeof(header) + header.length;
			size = write_at(sorted, size, header, rows->row.data);
		}
	}
	BufFileClose(rows->file);
	rows->file = sorted;
	rows->jumps = 0;
}

RowCursor
open_chain(RowFile *rows, RowHash hash)
{
	/* Sorting takes a read for each row, so it waits until as many have been spent for want of it. */
	if (rows->jumps > rows->count)
		sort_by_bucket(rows);
	return (RowCursor) {.follows_chain = true, .hash = hash, .offset = *head_of(rows, hash)};
}

MinimalTuple
read_row(RowFile *rows, RowCursor *cursor)
{
	while (cursor->offset != END_OF_CHAIN && cursor->offset < rows->size)
	{
		Header		header = read_at(rows, cursor->offset);
		int64		after = cursor->offset + sizeof(header) + header.length;

		cursor->offset = cursor->follows_chain ? header.next : after;
		rows->jumps += cursor->offset != after && cursor->offset != END_OF_CHAIN;
		if (!cursor->follows_chain || cursor->hash.has_null || header.hash == cursor->hash.value)
			return (MinimalTuple) rows->row.data;
	}
	return NULL;
}
