/*
 * Loads Rowcast into a session if it can, and otherwise lets the session start without it.
 *
 * PostgreSQL refuses every login while a preloaded library is missing or damaged. So "rowcast enable" preloads a
 * copy of this small library, which no package owns, in place of Rowcast itself.
 *
 * It calls dlopen itself, because parallel workers fail unless they can load every file that PostgreSQL has
 * loaded into their leader. That would break open sessions when Rowcast's package is removed.
 */
#include "postgres.h"

#include <dlfcn.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>
#ifdef __ELF__
#include <link.h>
#endif

#include "access/parallel.h"
#include "fmgr.h"
#include "miscadmin.h"
#include "utils/guc.h"

PG_MODULE_MAGIC;

PGDLLEXPORT void _PG_init(void);

/* From PostgreSQL 18 the magic block ends with the module's own name and version. */
#if PG_VERSION_NUM >= 180000
#define COMPARED_MAGIC_BYTES offsetof(Pg_magic_struct, name)
#else
#define COMPARED_MAGIC_BYTES sizeof(Pg_magic_struct)
#endif

/* Returns the file that LOAD 'rowcast' would load, or NULL. */
static char *
find_library(void)
{
	char	   *folders = pstrdup(GetConfigOption("dynamic_library_path", false, false));
	char	   *rest;

	for (char *folder = strtok_r(folders, ":", &rest); folder; folder = strtok_r(NULL, ":", &rest))
	{
		bool		in_libdir = strncmp(folder, "$libdir", strlen("$libdir")) == 0;
		char	   *path = psprintf("%s%s/rowcast%s", in_libdir ? pkglib_path : "",
									in_libdir ? folder + strlen("$libdir") : folder, LIBRARY_SUFFIX);

		if (is_absolute_path(path) && access(path, F_OK) == 0)
			return path;
	}
	return NULL;
}

/* dlopen crashes on a file that is cut short, as by a copy under way. An ELF file ends with its section table. */
static bool
is_cut_short(const char *path)
{
	bool		is_short = false;
#ifdef __ELF__
	ElfW(Ehdr)	header;
	struct stat file;
	int			descriptor = open(path, O_RDONLY);

	if (descriptor < 0)
		return false;
	if (fstat(descriptor, &file) == 0 && read(descriptor, &header, sizeof(header)) == sizeof(header) &&
		memcmp(header.e_ident, ELFMAG, SELFMAG) == 0)
		is_short = header.e_shoff + (uint64) header.e_shnum * header.e_shentsize > (uint64) file.st_size;
	close(descriptor);
#endif
	return is_short;
}

/* PostgreSQL's own test that a library was built for this server. */
static bool
fits_server(void *library)
{
	PGModuleMagicFunction magic = (PGModuleMagicFunction) dlsym(library, PG_MAGIC_FUNCTION_NAME_STRING);
	const Pg_magic_struct ours = *PG_MAGIC_FUNCTION_NAME();

	return magic && magic()->len == ours.len && memcmp(magic(), &ours, COMPARED_MAGIC_BYTES) == 0;
}

/* Loads and starts the library. Returns NULL, or the reason why it cannot be used. */
static const char *
start_library(const char *path)
{
	if (is_cut_short(path))
		return "the file is cut short";

	void	   *library = dlopen(path, RTLD_NOW | RTLD_GLOBAL);

	if (library == NULL)
		return dlerror();

	void		(*initialize) (void) = (void (*) (void)) dlsym(library, "_PG_init");
	const char *problem = NULL;

	/* Without this flag, the library would install its hooks a second time on LOAD. */
	if (initialize == NULL || dlsym(library, "rowcast_is_initialized") == NULL)
		problem = "it is an older version";
	else if (!fits_server(library))
		problem = "it was built for another PostgreSQL";

	if (problem)
		dlclose(library);
	else
		initialize();
	return problem;
}

/*
 * Gives the session the token of a daemon that "rowcast enable" runs, from a file in the daemon's folder. As a setting
 * in postgresql.conf, any role could read it in a session without Rowcast. A token that the DBA has set takes precedence.
 */
static void
read_token(void)
{
	const char *daemon = GetConfigOption("rowcast.daemon", true, false);
	const char *socket = daemon && is_absolute_path(daemon) ? strstr(daemon, "/socket/rowcast.sock") : NULL;
	FILE	   *file = socket ? fopen(psprintf("%.*s/token", (int) (socket - daemon), daemon), "r") : NULL;
	char		token[1024];

	if (file == NULL)
		return;
	if (fgets(token, sizeof(token), file))
		set_config_option("rowcast.token", token, PGC_SUSET, PGC_S_DYNAMIC_DEFAULT, GUC_ACTION_SET, true, LOG, false);
	fclose(file);
}

/* Runs as each session and each of its parallel workers starts. */
void
_PG_init(void)
{
	/* The server's own settings may have preloaded some version of Rowcast already. */
	if (dlsym(RTLD_DEFAULT, "pg_finfo_rowcast_stats"))
		return;

	const char *path = find_library();
	const char *problem = path ? start_library(path) : "it is not installed";

	/* A parallel worker gets its leader's settings. */
	if (IsParallelWorker())
		return;
	if (problem == NULL)
	{
		read_token();
		return;
	}

	/* Only the library hides the token from ordinary roles. */
	if (GetConfigOption("rowcast.token", true, false))
		set_config_option("rowcast.token", "", PGC_SUSET, PGC_S_OVERRIDE, GUC_ACTION_SET, true, LOG, false);
	ereport(LOG,
			(errmsg("this session runs without rowcast: %s", problem),
			 errhint("Install Rowcast's extension again, or run \"rowcast disable\".")));
}
