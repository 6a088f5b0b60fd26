/* Writes constants as services/query/values.ts reads them, whatever DateStyle, TimeZone or extra_float_digits say. */
#include "describe/request.h"

#include "catalog/pg_type.h"
#include "common/shortest_dec.h"
#include "utils/date.h"
#include "utils/datetime.h"

#define MAX_CONSTANT_BYTES 4096

/* Groups the types that a model knows. Values of one class can be compared with each other. */
TypeClass
class_of_type(Oid type)
{
	switch (type)
	{
		case INT2OID:
		case INT4OID:
		case INT8OID:
		case NUMERICOID:
		case FLOAT4OID:
		case FLOAT8OID:
			return TYPE_NUMBER;
		case TEXTOID:
		case VARCHAROID:
		case BPCHAROID:
		case NAMEOID:
			return TYPE_TEXT;
		case DATEOID:
		case TIMESTAMPOID:
		case TIMESTAMPTZOID:
			return TYPE_DATETIME;
		case TIMEOID:
			return TYPE_TIME;
		case BOOLOID:
			return TYPE_BOOLEAN;
		case UUIDOID:
			return TYPE_UUID;
		default:
			return type_is_enum(type) ? TYPE_ENUM : TYPE_OTHER;
	}
}

/*
 * Formats a date or timestamp in ISO style. If only one of the constant and the column has a time zone, the constant
 * is converted through the session's zone, as PostgreSQL does when it compares them.
 */
static const char *
format_datetime(Datum value, Oid type, Oid column_type, char *text)
{
	struct pg_tm time = {0};
	fsec_t		fraction = 0;
	int			offset = 0;
	bool		to_local = type == TIMESTAMPTZOID && column_type != TIMESTAMPTZOID;
	bool		zoned = column_type == TIMESTAMPTZOID;

	if (type == DATEOID)
	{
		DateADT		date = DatumGetDateADT(value);

		if (DATE_NOT_FINITE(date))
			return DATE_IS_NOBEGIN(date) ? "-infinity" : "infinity";
		j2date(date + POSTGRES_EPOCH_JDATE, &time.tm_year, &time.tm_mon, &time.tm_mday);
	}
	else
	{
		Timestamp	moment = DatumGetTimestamp(value);

		if (TIMESTAMP_NOT_FINITE(moment))
			return TIMESTAMP_IS_NOBEGIN(moment) ? "-infinity" : "infinity";
		if (timestamp2tm(moment, to_local ? &offset : NULL, &time, &fraction, NULL, NULL) != 0)
			return NULL;
	}

	if (zoned && type != TIMESTAMPTZOID)
		offset = DetermineTimeZoneOffset(&time, session_timezone);
	/* A negative value would suppress the offset. */
	time.tm_isdst = 0;
	if (type == DATEOID && !zoned)
		EncodeDateOnly(&time, USE_ISO_DATES, text);
	else
		EncodeDateTime(&time, fraction, zoned, offset, NULL, USE_ISO_DATES, text);
	return text;
}

/* Writes a value that is not null as a JSON string. */
bool
write_constant(StringInfo out, Datum value, Oid type, Oid column_type)
{
	char		buffer[MAXDATELEN + 1];
	const char *text = buffer;
	Oid			output;
	bool		is_varlena;

	/* Lists of long constants could otherwise outgrow what a buffer may hold, which is an error. */
	if (out->len > MAX_REQUEST_BYTES)
		return false;
	/* A model holds a real as the double that it widens to. */
	if (type == FLOAT4OID || type == FLOAT8OID)
		double_to_shortest_decimal_buf(type == FLOAT4OID ? DatumGetFloat4(value) : DatumGetFloat8(value), buffer);
	else if (class_of_type(type) == TYPE_DATETIME)
		text = format_datetime(value, type, column_type, buffer);
	else
	{
		getTypeOutputInfo(type, &output, &is_varlena);
		text = OidOutputFunctionCall(output, value);
	}
	return text && strlen(text) <= MAX_CONSTANT_BYTES && write_string(out, text);
}
