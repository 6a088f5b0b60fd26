MODULE_big = rowcast
OBJS = $(patsubst %.c,%.o,$(filter-out loader/%,$(wildcard *.c */*.c)))
EXTENSION = rowcast
DATA = $(wildcard rowcast--*.sql)
PGFILEDESC = "rowcast - learned row counts for the planner"
PG_CFLAGS = -Wno-declaration-after-statement

# A second, separate library: see loader/rowcast_loader.c.
LOADER = loader/rowcast_loader$(DLSUFFIX)
EXTRA_CLEAN = common.h.gch loader/rowcast_loader.o $(LOADER)

# Bitcode only helps JIT inline functions, and making it needs clang.
override with_llvm = no

SHLIB_LINK = -pthread -lm

PG_CONFIG ?= pg_config
PGXS := $(shell "$(PG_CONFIG)" --pgxs)
include $(PGXS)

# PGXS names the compiler that built the server. Packages such as conda-forge's come without it.
ifeq ($(shell command -v $(firstword $(CC))),)
CC = cc
# That compiler may be newer than this one, so only the warnings and code options that this one knows are kept.
CFLAGS_TO_TRY := $(filter -W% -f%,$(CFLAGS))
override CFLAGS := $(filter-out $(shell for flag in $(CFLAGS_TO_TRY); do \
	$(CC) -Wall -Werror "$$flag" -E -x c /dev/null >/dev/null 2>&1 || echo "$$flag"; done),$(CFLAGS))
override CPPFLAGS += -idirafter fallback
endif

$(OBJS): $(wildcard *.h */*.h)

# Reading PostgreSQL's headers is half of the work, so it is done once. A compiler that cannot use the result reads them anew.
$(OBJS): %.o: %.c common.h.gch
	$(COMPILE.c) -include common.h -o $@ $<
common.h.gch: common.h compat.h
	$(COMPILE.c) -x c-header -o $@ $<

loader/rowcast_loader.o: override CPPFLAGS += -DLIBRARY_SUFFIX='"$(DLSUFFIX)"'

all: $(LOADER)

install: install-loader
install-loader: $(LOADER) installdirs
	$(INSTALL_SHLIB) $(LOADER) '$(DESTDIR)$(pkglibdir)/'

uninstall: uninstall-loader
uninstall-loader:
	rm -f '$(DESTDIR)$(pkglibdir)/$(notdir $(LOADER))'

.PHONY: install-loader uninstall-loader
