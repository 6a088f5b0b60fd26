# PostgreSQL with the extension preloaded. From the repository's root:
#   docker build -f docker/postgres.Dockerfile --build-arg PG_VERSION=17 -t rowcast-postgres .
# The default is the paper's version. The Alpine images carry the headers of their own server, so even an old
# release is built against exactly what will load it.
ARG PG_VERSION=13.1

FROM postgres:${PG_VERSION}-alpine AS build
RUN apk add --no-cache build-base icu-dev krb5-dev openssl-dev
WORKDIR /build
COPY services/bridge/extension/ ./
RUN make with_llvm=no && make with_llvm=no DESTDIR=/out install

FROM postgres:${PG_VERSION}-alpine
COPY --from=build /out/ /
COPY docker/create-role.sh /docker-entrypoint-initdb.d/rowcast-role.sh
RUN echo "shared_preload_libraries = 'rowcast'" >> "$(pg_config --sharedir)/postgresql.conf.sample"
