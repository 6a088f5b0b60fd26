/* Writes JSON's strings and numbers, always as valid UTF-8. */
#include "support/json_writer.h"

#include "catalog/namespace.h"
#include "common/shortest_dec.h"
#include "mb/pg_wchar.h"
#include "utils/builtins.h"

/*
 * Converts from the database's encoding, or returns NULL if UTF-8 lacks a character. A conversion holds no lock or
 * resource, so that error can be caught without a subtransaction.
 */
static const char *
convert_to_utf8(const char *text, int length)
{
	MemoryContext context = CurrentMemoryContext;
	const char *volatile converted = NULL;

	if (!OidIsValid(FindDefaultConversionProc(GetDatabaseEncoding(), PG_UTF8)))
		return NULL;
	PG_TRY();
	{
		converted = pg_server_to_any(text, length, PG_UTF8);
	}
	PG_CATCH();
	{
		if (geterrcode() != ERRCODE_UNTRANSLATABLE_CHARACTER && geterrcode() != ERRCODE_CHARACTER_NOT_IN_REPERTOIRE)
			PG_RE_THROW();
		MemoryContextSwitchTo(context);
		FlushErrorState();
	}
	PG_END_TRY();
	return converted;
}

/* The text as valid UTF-8, or NULL. */
static const char *
as_utf8(const char *text)
{
	const char *at = text;

	while (*at && !IS_HIGHBIT_SET(*at))
		at++;
	if (*at == '\0')
		return text;
	if (GetDatabaseEncoding() != PG_UTF8 && GetDatabaseEncoding() != PG_SQL_ASCII)
		return convert_to_utf8(text, strlen(text));
	return pg_verify_mbstr(PG_UTF8, text, strlen(text), true) ? text : NULL;
}

/* Writes a quoted and escaped string. */
bool
write_string(StringInfo out, const char *text)
{
	const char *utf8 = text ? as_utf8(text) : NULL;

	appendStringInfoCharMacro(out, '"');
	for (const char *at = utf8 ? utf8 : "?"; *at; at++)
	{
		if (*at == '"' || *at == '\\' || (unsigned char) *at < ' ')
			appendStringInfo(out, "\\u%04x", *at);
		else
			appendStringInfoCharMacro(out, *at);
	}
	appendStringInfoCharMacro(out, '"');
	return utf8 != NULL;
}

/* Writes a number in its shortest exact form. JSON has no infinity or NaN, so those become 0. */
void
write_number(StringInfo out, double number)
{
	char		text[DOUBLE_SHORTEST_DECIMAL_LEN];

	if (fabs(number) < 1e15 && number == (int64) number)
		pg_lltoa((int64) number, text);
	else
		double_to_shortest_decimal_buf(isfinite(number) ? number : 0, text);
	appendStringInfoString(out, text);
}

/* A float's seven digits are plenty, and quicker to write and read. */
void
write_selectivity(StringInfo out, Selectivity selectivity)
{
	char		text[FLOAT_SHORTEST_DECIMAL_LEN];

	write_literal(out, ",\"selectivity\":");
	float_to_shortest_decimal_buf(selectivity < 1 ? Max(selectivity, 0) : 1, text);
	appendStringInfoString(out, text);
}

void
write_separator(StringInfo out)
{
	if (out->len > 0 && out->data[out->len - 1] != '[')
		appendStringInfoCharMacro(out, ',');
}

void
truncate_to(StringInfo out, int length)
{
	out->len = length;
	out->data[length] = '\0';
}
