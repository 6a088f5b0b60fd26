/* The settings that say how to reach the daemon. */
#include "daemon/daemon.h"

#include "utils/guc.h"

static bool
check_daemon(char **address, void **extra, GucSource source)
{
	if (is_valid_address(*address))
		return true;
	GUC_check_errhint("Give HOST:PORT, [IPV6]:PORT, or the absolute path of a socket, in about 100 bytes at most.");
	return false;
}

static void
assign_daemon(const char *address, void *extra)
{
	if (settings.daemon && strcmp(settings.daemon, address) != 0)
		close_connection();
}

/* It goes into an HTTP header. */
static bool
check_token(char **token, void **extra, GucSource source)
{
	const char *end = *token;

	while (*end > ' ' && *end < 0x7f)
		end++;
	if (*end == '\0' && end - *token <= MAX_TOKEN_LENGTH)
		return true;
	GUC_check_errmsg("invalid value for parameter \"rowcast.token\"");
	GUC_check_errhint("A token is up to %d printable ASCII characters, without spaces.", MAX_TOKEN_LENGTH);
	return false;
}

/* GUC_SUPERUSER_ONLY alone would show it to pg_read_all_settings, and so to every monitoring role. */
static const char *
show_token(void)
{
	return superuser() || settings.token[0] == '\0' ? settings.token : "********";
}

void
define_daemon_settings(void)
{
	DefineCustomStringVariable("rowcast.daemon", "The daemon's HOST:PORT, or the path of its socket.", NULL,
							   &settings.daemon, "127.0.0.1:7654", PGC_SUSET, 0, check_daemon, assign_daemon, NULL);
	DefineCustomStringVariable("rowcast.token", "The bearer token that the daemon demands.", NULL,
							   &settings.token, "", PGC_SUSET, GUC_SUPERUSER_ONLY | GUC_NO_SHOW_ALL | GUC_NOT_IN_SAMPLE,
							   check_token, NULL, show_token);
}
