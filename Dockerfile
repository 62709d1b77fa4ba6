# One image for kv-node, kv-operator and kvctl; a pod's command picks among them.
# The runtime image's glibc must be at least as new as the build image's.
ARG BUILD_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked --bin kv-node --bin kv-operator --bin kvctl \
    && mkdir /empty

FROM ${RUNTIME_IMAGE}
COPY --from=build /src/target/release/kv-node /src/target/release/kv-operator /src/target/release/kvctl /usr/local/bin/
# Docker gives a new named volume the owner of the folder that it covers. This copy of an empty
# folder makes one without a shell, which the runtime image need not have.
COPY --from=build --chown=65532:65532 /empty /data
# Numeric, so that Kubernetes can verify runAsNonRoot.
USER 65532:65532
CMD ["kv-node", "--help"]
