# The runtime image must have a C library at least as new as the build image's.
ARG BUILD_IMAGE=rust:1.95-trixie
ARG RUNTIME_IMAGE=gcr.io/distroless/cc-debian13:nonroot

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked

FROM ${RUNTIME_IMAGE}
LABEL org.opencontainers.image.title="gmu" \
      org.opencontainers.image.description="A transactional key-value store and its Kubernetes operator"
COPY --from=build /src/target/release/gmu /src/target/release/gmu-operator /usr/local/bin/
# A number, because the kubelet cannot check a name against runAsNonRoot.
USER 65532:65532
ENTRYPOINT ["/usr/local/bin/gmu"]
CMD ["--help"]
