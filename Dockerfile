FROM rust:1.95-slim-trixie AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --bin hashring
# It keeps glibc: musl's allocator is slow under threads.
RUN sh scripts/image-root.sh target/release/hashring /image

FROM scratch
LABEL org.opencontainers.image.title="hashring-operator" \
      org.opencontainers.image.description="Consistent hashing as a Kubernetes primitive" \
      org.opencontainers.image.licenses="Apache-2.0"
COPY --from=build /image/ /
ENV PATH=/usr/local/bin
# A number, so that the kubelet can check runAsNonRoot.
USER 65532:65532
EXPOSE 7071
ENTRYPOINT ["/usr/local/bin/hashring"]
