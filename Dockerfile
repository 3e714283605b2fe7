FROM rust:1.95-slim-trixie AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --bin hashring
# The image is the binary, the few shared libraries that it names, and the root certificates that a
# kubeconfig with no authority of its own needs. It keeps glibc: musl's allocator is slow under threads.
RUN install -D target/release/hashring /image/usr/local/bin/hashring \
 && install -D -m 644 LICENSE /image/usr/share/doc/hashring/LICENSE \
 && cp --parents /etc/ssl/certs/ca-certificates.crt /image \
 && ldd target/release/hashring | grep -o '/[^ ]*' | xargs cp --parents --dereference -t /image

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
