/* A server that was built on a glibc older than 2.26, as conda-forge's is, includes this. Later ones have only locale.h. */
#include <locale.h>
