MODULE_big = rowcast
OBJS = $(patsubst %.c,%.o,$(wildcard *.c */*.c))
EXTENSION = rowcast
DATA = $(wildcard rowcast--*.sql)
PGFILEDESC = "rowcast - learned row counts for the planner"
PG_CFLAGS = -Wno-declaration-after-statement

# Bitcode only helps JIT inline functions, and making it needs clang.
override with_llvm = no

# Before 2.34, glibc kept getaddrinfo_a in a library of its own.
SHLIB_LINK = $(if $(findstring /,$(shell $(CC) -print-file-name=libanl.so)),-lanl) -lm

PG_CONFIG ?= pg_config
PGXS := $(shell "$(PG_CONFIG)" --pgxs)
include $(PGXS)

# PGXS names the compiler that built the server. Packages such as conda-forge's come without it.
ifeq ($(shell command -v $(firstword $(CC))),)
CC = cc
endif

$(OBJS): $(wildcard *.h */*.h)
