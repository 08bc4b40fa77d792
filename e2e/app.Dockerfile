# The application of the tests' pods: curl, and the `keyfold` command.
ARG BASE=debian:12-slim
FROM ${BASE}
RUN apt-get update && apt-get install --yes --no-install-recommends curl && rm -rf /var/lib/apt/lists/*
COPY --from=binaries /keyfold /usr/local/bin/
