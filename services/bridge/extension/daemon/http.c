/* Frames an HTTP/1.x response: by Content-Length, by chunks, or by the end of the connection. */
#include <string.h>
#include <strings.h>

#include "reply.h"

#define MAX_HEAD_BYTES (16 * 1024)
#define NO_LENGTH ((size_t) -1)

typedef struct Text
{
	char	   *at;
	char	   *end;
} Text;

/* Moves one line from `rest` to `line`, without its ending. */
static bool
take_line(Text *rest, Text *line)
{
	char	   *newline = memchr(rest->at, '\n', rest->end - rest->at);

	if (newline == NULL)
		return false;
	line->at = rest->at;
	line->end = newline > rest->at && newline[-1] == '\r' ? newline - 1 : newline;
	rest->at = newline + 1;
	return true;
}

/* Skips `word`, in any case, and the blanks after it. */
static bool
take_word(Text *text, const char *word)
{
	size_t		length = strlen(word);

	if ((size_t) (text->end - text->at) < length || strncasecmp(text->at, word, length) != 0)
		return false;
	text->at += length;
	while (text->at < text->end && (*text->at == ' ' || *text->at == '\t'))
		text->at++;
	return true;
}

/* Reads a decimal or hexadecimal number of at most MAX_REPLY_BYTES, and the blanks after it. */
static bool
take_size(Text *text, int base, size_t *size)
{
	const char *start = text->at;

	for (*size = 0; text->at < text->end; text->at++)
	{
		int			letter = *text->at | 0x20;
		int			digit = *text->at >= '0' && *text->at <= '9' ? *text->at - '0' :
			letter >= 'a' && letter <= 'f' ? letter - 'a' + 10 : base;

		if (digit >= base)
			break;
		*size = *size * base + digit;
		if (*size > MAX_REPLY_BYTES)
			return false;
	}
	return text->at > start && take_word(text, "");
}

/* Walks the chunks in `rest`. With `joined`, also moves their data there. */
static HttpProgress
read_chunks(Text *rest, char *joined, size_t *total)
{
	Text		line;
	size_t		size;

	for (*total = 0;; *total += size)
	{
		if (!take_line(rest, &line))
			return HTTP_INCOMPLETE;
		if (!take_size(&line, 16, &size) || (line.at < line.end && *line.at != ';'))
			return HTTP_MALFORMED;
		if (size == 0)
			break;
		if ((size_t) (rest->end - rest->at) < size)
			return HTTP_INCOMPLETE;
		if (joined)
			memmove(joined + *total, rest->at, size);
		rest->at += size;
		if (!take_line(rest, &line))
			return HTTP_INCOMPLETE;
		if (line.at != line.end)
			return HTTP_MALFORMED;
	}
	while (take_line(rest, &line))
		if (line.at == line.end)
			return HTTP_COMPLETE;
	return HTTP_INCOMPLETE;
}

/* Reads the status line, and the headers that say how the body is framed and what may be reused. */
static HttpProgress
read_head(Text *rest, HttpResponse *response, size_t *length, bool *chunked)
{
	Text		line;
	size_t		number;

	if (!take_line(rest, &line))
		return HTTP_INCOMPLETE;
	response->keep_alive = take_word(&line, "HTTP/1.1 ");
	if (!response->keep_alive && !take_word(&line, "HTTP/1.0 "))
		return HTTP_MALFORMED;
	if (!take_size(&line, 10, &number) || number < 100 || number == 101 || number > 599)
		return HTTP_MALFORMED;
	response->status = (int) number;
	response->cache_seconds = 0;
	response->takes_observations = false;

	while (take_line(rest, &line))
	{
		if (line.at == line.end)
			return HTTP_COMPLETE;
		if (take_word(&line, "content-length:"))
		{
			if (*length != NO_LENGTH || !take_size(&line, 10, length) || line.at != line.end)
				return HTTP_MALFORMED;
		}
		else if (take_word(&line, "transfer-encoding:"))
		{
			if (!take_word(&line, "chunked") || line.at != line.end)
				return HTTP_MALFORMED;
			*chunked = true;
		}
		else if (take_word(&line, "connection:") && take_word(&line, "close"))
			response->keep_alive = false;
		else if (take_word(&line, "rowcast-cache:") && take_size(&line, 10, &number))
			response->cache_seconds = (int) number;
		else if (take_word(&line, "rowcast-observations:"))
			response->takes_observations = true;
	}
	return HTTP_INCOMPLETE;
}

/* Parses what has been received so far. It keeps no state, so it is called again from the start as more arrives. */
HttpProgress
parse_http(char *data, size_t length, bool closed, HttpResponse *response)
{
	Text		rest = {data, data + length};
	size_t		declared;
	bool		chunked;
	HttpProgress progress;

	/* Any number of interim responses, such as 100 Continue or 103 Early Hints, may come before the real one. */
	do
	{
		declared = NO_LENGTH;
		chunked = false;
		progress = read_head(&rest, response, &declared, &chunked);
	} while (progress == HTTP_COMPLETE && response->status < 200);

	if (progress != HTTP_COMPLETE)
		return closed || length > MAX_HEAD_BYTES ? HTTP_MALFORMED : progress;
	/* These have no body, whatever their headers say. */
	if (response->status == 204 || response->status == 304)
	{
		declared = 0;
		chunked = false;
	}

	response->body = rest.at;
	response->body_length = rest.end - rest.at;
	if (chunked)
	{
		Text		trial = rest;

		progress = read_chunks(&trial, NULL, &response->body_length);
		if (progress == HTTP_COMPLETE)
			progress = trial.at == trial.end ? read_chunks(&rest, rest.at, &response->body_length) : HTTP_MALFORMED;
	}
	else if (declared == NO_LENGTH)
	{
		response->keep_alive = false;
		progress = closed ? HTTP_COMPLETE : HTTP_INCOMPLETE;
	}
	else if (response->body_length != declared)
		progress = response->body_length < declared ? HTTP_INCOMPLETE : HTTP_MALFORMED;

	return progress == HTTP_INCOMPLETE && (closed || length >= MAX_REPLY_BYTES) ? HTTP_MALFORMED : progress;
}
