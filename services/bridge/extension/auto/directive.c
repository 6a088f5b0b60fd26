/* Reads a reply of POST /v1/guard: one flat object of numbers, lists of numbers and words. Unknown keys are skipped. */
#include "auto/directive.h"

#include "common/jsonapi.h"
#include "mb/pg_wchar.h"

/* Every hash and set of switches fits in 32 bits, and a set of relations in 53. */
#define LARGEST_NUMBER 9007199254740992.0

typedef struct Field
{
	const char *key;
	double	   *numbers;
	int		   *length;			/* NULL for a single number */
	int			room;
	char	   *text;
} Field;

#define NUMBER(key, field) {key, &(field), NULL, 1, NULL}
#define LIST(key, field) {key, (field).items, &(field).length, SHORT_LIST, NULL}
#define TEXT(key, field) {key, NULL, NULL, sizeof(field), field}

static bool
is_token(const JsonLexContext *lexer, const char *key)
{
	size_t		length = strlen(key);

	return (size_t) (lexer->token_terminator - lexer->token_start) == length + 2 &&
		memcmp(lexer->token_start + 1, key, length) == 0;
}

/* The text is shown in EXPLAIN, so only plain ASCII is kept. */
static void
take_text(const JsonLexContext *lexer, const Field *field)
{
	int			length = 0;

	for (const char *at = lexer->token_start + 1; at < lexer->token_terminator - 1 && length < field->room - 1; at++)
		if (*at >= ' ' && *at < 0x7f && *at != '\\')
			field->text[length++] = *at;
	field->text[length] = '\0';
}

static bool
take_number(const JsonLexContext *lexer, const Field *field)
{
	double		number = strtod(lexer->token_start, NULL);

	if (!(number >= 0 && number <= LARGEST_NUMBER))
		return false;
	if (field->length == NULL)
		*field->numbers = number;
	else if (*field->length < field->room)
		field->numbers[(*field->length)++] = number;
	return true;
}

/* Gives each value to the field whose key came last. */
static bool
read_fields(JsonLexContext *lexer, const Field *fields, int count)
{
	const Field *field = NULL;
	bool		is_value = false;

	while (json_lex(lexer) == JSON_SUCCESS && lexer->token_type != JSON_TOKEN_END)
	{
		if (lexer->token_type == JSON_TOKEN_STRING && !is_value)
		{
			field = NULL;
			for (int i = 0; i < count && field == NULL; i++)
				if (is_token(lexer, fields[i].key))
					field = &fields[i];
		}
		else if (lexer->token_type == JSON_TOKEN_STRING && field && field->text)
			take_text(lexer, field);
		else if (lexer->token_type == JSON_TOKEN_NUMBER && field && field->numbers && !take_number(lexer, field))
			return false;
		else if (lexer->token_type == JSON_TOKEN_OBJECT_END)
			return true;
		is_value = lexer->token_type == JSON_TOKEN_COLON;
	}
	return false;
}

bool
parse_directive(const char *json, size_t length, Directive *directive)
{
	const Field fields[] = {
		NUMBER("epoch", directive->epoch), NUMBER("watch", directive->watch), NUMBER("lease", directive->lease),
		NUMBER("alarmMs", directive->alarm_ms), NUMBER("use", directive->use), NUMBER("minMs", directive->min_ms),
		NUMBER("observe", directive->observe), NUMBER("describe", directive->describe),
		NUMBER("deadlineMs", directive->deadline_ms),
		LIST("plans", directive->plans), LIST("values", directive->values),
		LIST("tryAfterPostgres", directive->try_after_postgres), LIST("tryAfterChosen", directive->try_after_chosen),
		LIST("skipValues", directive->skip_values), LIST("skipPlans", directive->skip_plans),
		{"rows", directive->rows, &directive->rows_length, ROWS_LIST, NULL},
		TEXT("choice", directive->choice), TEXT("reason", directive->reason),
	};

	/* strtod needs the text to end. */
	char	   *text = pnstrdup(json, length);

	*directive = (Directive) {.epoch = -1, .alarm_ms = INFINITY};
	return read_fields(json_lexer(text, strlen(text)), fields, lengthof(fields)) && directive->epoch >= 0;
}

bool
has_number(const Numbers *numbers, uint32 number)
{
	for (int i = 0; i < numbers->length; i++)
		if (numbers->items[i] == number)
			return true;
	return false;
}
