# The rowcast command, serving by default. From the repository's root:
#   docker build -f docker/daemon.Dockerfile -t rowcast .
ARG NODE_VERSION=20

FROM node:${NODE_VERSION}-bookworm AS build
WORKDIR /opt/rowcast
COPY package.json package-lock.json tsconfig.json ./
RUN npm ci --ignore-scripts
COPY services services
COPY migrations migrations
COPY profiles profiles
COPY docker/build-kernels.mjs docker/
COPY packaging/copy-tfjs.mjs packaging/
# The final image has no compiler, so the kernels are built here. Each picks its instructions when it runs.
RUN npm run build && node docker/build-kernels.mjs && npm prune --omit=dev --ignore-scripts

FROM node:${NODE_VERSION}-bookworm-slim
COPY --from=build /opt/rowcast /opt/rowcast
RUN ln -s /opt/rowcast/dist/cli/main.js /usr/local/bin/rowcast && install -d -o node -g node /models
USER 1000:1000
# This address is beyond loopback, so the daemon also needs ROWCAST_TOKEN or ROWCAST_TOKEN_FILE.
ENV ROWCAST_LISTEN=0.0.0.0:7654 ROWCAST_MODEL=/models/model.rowcast
EXPOSE 7654
HEALTHCHECK CMD ["node", "-e", "fetch('http://127.0.0.1:7654/health').then((reply) => process.exit(reply.ok ? 0 : 1))"]
ENTRYPOINT ["rowcast"]
CMD ["serve"]
