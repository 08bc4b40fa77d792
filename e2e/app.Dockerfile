# The application of the tests' pods: curl, the `keyfold` command, Python for the examples, and a client of AWS KMS.
ARG BASE=debian:12-slim
FROM ${BASE}
RUN apt-get update \
    && apt-get install --yes --no-install-recommends curl python3 python3-cryptography \
    && rm -rf /var/lib/apt/lists/*
COPY --from=binaries /keyfold /awsclient /usr/local/bin/
